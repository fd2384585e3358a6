#include "cache/ops/stats.h"

#include <stdlib.h>

struct class_counts {
    uint64_t counters[CACHE_COUNTERS];
    struct policy_stats policy;
};

bool stats_init(struct stats *stats, struct table *table, struct mover *mover)
{
    *stats =
        (struct stats){.table = table,
                       .mover = mover,
                       .at_reset = calloc(table->slabs.last_piece + 1, sizeof *stats->at_reset),
                       .lock = PTHREAD_MUTEX_INITIALIZER};
    return stats->at_reset;
}

void stats_destroy(struct stats *stats)
{
    free(stats->at_reset);
}

static void read_counters(const struct table *table, unsigned class_id, struct class_counts *now)
{
    *now = (struct class_counts){0};
    for (unsigned counter = 0; counter < CACHE_COUNTERS; counter++)
        now->counters[counter] = sessions_sum_counter(table, class_id, counter);
    const struct policy *policy = table->slabs.classes[class_id].policy;
    if (policy)
        policy->type->stats(policy, &now->policy);
}

/* Adds one class's figures. Needs the lock. */
static void add_class(const struct stats *stats, unsigned class_id, struct cache_class_stats *sum)
{
    struct table *table = stats->table;
    const struct class_counts *base = &stats->at_reset[class_id];
    struct class_counts now;
    read_counters(table, class_id, &now);
    for (unsigned counter = 0; counter < CACHE_COUNTERS; counter++)
        sum->counters[counter] += now.counters[counter] - base->counters[counter];
    sum->policy.sweeps += now.policy.sweeps - base->policy.sweeps;
    sum->policy.steps += now.policy.steps - base->policy.steps;
    sum->policy.victims += now.policy.victims - base->policy.victims;
    sum->policy.dead_nodes += now.policy.dead_nodes;
    sum->policy.bytes += now.policy.bytes;

    struct item_totals totals = sessions_sum_items(table, class_id);
    sum->items += totals.items;
    sum->requested_bytes += totals.bytes;
}

struct chunk_counts {
    uint64_t pages, chunks, free_chunks;
};

static struct chunk_counts count_chunks(const struct table *table, const struct slab_class *class)
{
    uint64_t pages = load_relaxed(&class->page_count);
    uint64_t chunks = pages * class->chunks_per_page;
    uint64_t free_chunks = load_relaxed(&class->free_chunks);
    for (unsigned at = table_session_count(table); at--;)
        free_chunks += load_relaxed(&table->sessions[at]->classes[class->id].magazine.free_count);
    return (struct chunk_counts){pages, chunks, MIN_OF(free_chunks, chunks)};
}

/* Monitoring tools expect every page to belong to a class with items. So the pages of the pieces
 * are shown as shared out among the large classes, by the bytes of their bodies, and each piece
 * counts as so many chunks. The last large class gets what no body accounts for. */
static void add_share_of_pieces(const struct table *table, unsigned class_id,
                                struct chunk_counts *counts)
{
    const struct slabs *slabs = &table->slabs;
    uint64_t pages = 0, before = 0, all = 0;
    for (unsigned id = slabs->last_large + 1; id <= slabs->last_piece; id++)
        pages += load_relaxed(&slabs->classes[id].page_count);
    uint64_t own = 0;
    for (unsigned id = slabs->last_small + 1; id <= slabs->last_large; id++) {
        uint64_t bytes = sessions_sum_body_bytes(table, id);
        before += id < class_id ? bytes : 0;
        own += id == class_id ? bytes : 0;
        all += bytes;
    }
    uint64_t share = class_id == slabs->last_large ? pages : 0;
    if (all)
        share = (unsigned __int128)pages * (before + own) / all -
                (unsigned __int128)pages * before / all;
    uint64_t used = counts->chunks - counts->free_chunks + own / HEAD_SIZE;
    counts->pages += share;
    counts->chunks = MAX_OF(counts->pages * slabs->classes[class_id].chunks_per_page, used);
    counts->free_chunks = counts->chunks - used;
}

static void add_chunks(struct cache_class_stats *sum, const struct slab_class *class,
                       struct chunk_counts counts)
{
    sum->pages += counts.pages;
    sum->chunks += counts.chunks;
    sum->free_chunks += counts.free_chunks;
    sum->allocated_bytes += (counts.chunks - counts.free_chunks) * class->chunk_size;
}

void stats_read_class(struct stats *stats, unsigned class_id, struct cache_class_stats *out)
{
    struct table *table = stats->table;
    *out = (struct cache_class_stats){0};
    if (class_id > table->slabs.last_large)
        return;
    pthread_mutex_lock(&stats->lock);
    add_class(stats, class_id, out);
    pthread_mutex_unlock(&stats->lock);

    struct slab_class *class = &table->slabs.classes[class_id];
    struct chunk_counts counts = count_chunks(table, class);
    out->stubs = slabs_is_for_stubs(&table->slabs, class);
    out->chained = slabs_is_large(&table->slabs, class);
    if (out->chained)
        add_share_of_pieces(table, class_id, &counts);
    add_chunks(out, class, counts);
    division_describe(stats->mover->division, class_id, out);
    out->chunk_size = class->chunk_size;
    out->chunks_per_page = class->chunks_per_page;

    if (out->items)
        out->age_seconds = stamps_longest_idle(table, class, out->items) >> TICK_SHIFT;

    uint32_t newest = UINT32_MAX;
    for (unsigned at = table_session_count(table); at--;) {
        const struct session_class *own = &table->sessions[at]->classes[class_id];
        uint32_t since = timeline_idle_ticks(&table->time, load_relaxed(&own->last_eviction));
        if (load_relaxed(&own->counters[CACHE_EVICTIONS]) && since < newest) {
            newest = since;
            out->evicted_seconds = load_relaxed(&own->victim_idle) >> TICK_SHIFT;
        }
    }
}

/* The background thread resizes the shards in order, so the two at the ends tell. */
static bool is_resizing(const struct index *index)
{
    uint32_t target = load_relaxed(&index->target_rows);
    return load_relaxed(&index->shards[0].rows) < target ||
           load_relaxed(&index->shards[index->shard_count - 1].rows) < target;
}

static bool is_moving_page(struct table *table)
{
    bool draining = false;
    for (unsigned id = 1; id <= table->slabs.last_piece && !draining; id++) {
        struct slab_class *class = &table->slabs.classes[id];
        if (!load_relaxed(&class->page_count))
            continue;
        spinlock_lock(&class->lock);
        draining = class->listed_pages < load_relaxed(&class->page_count);
        spinlock_unlock(&class->lock);
    }
    return draining;
}

static uint64_t items_max(const struct table *table)
{
    const struct nodes *nodes = &table->pool.items;
    uint64_t least = table->slabs.classes[1].chunk_size + nodes->node_size;
    uint64_t ids = nodes_unrationed(nodes);
    return load_relaxed(&table->budget.limit) / least > ids ? ids : 0;
}

void stats_read_total(struct stats *stats, struct cache_stats *out)
{
    struct table *table = stats->table;
    const struct index *index = &table->index;
    int64_t room = budget_room(&table->budget);
    *out = (struct cache_stats){
        .classes = table->slabs.last_large,
        .limit = load_relaxed(&table->budget.limit),
        .used_bytes = load_relaxed(&table->budget.used),
        .page_size = pool_page_size(&table->pool),
        .free_pages = MAX_OF(room, 0) >> table->pool.page_shift,
        .node_bytes =
            load_relaxed(&table->pool.items.bytes) + load_relaxed(&table->pool.pieces.bytes),
        .withheld_bytes =
            load_relaxed(&table->pool.items.withheld) + load_relaxed(&table->pool.pieces.withheld),
        .items_max = items_max(table),
        .ghost_bytes = ghosts_bytes(&stats->mover->division->ghosts),
        .index_bytes = index_bytes(index),
        .index_slots =
            (uint64_t)load_relaxed(&index->charged_rows) * index->shard_count * BUCKET_SLOTS,
        .index_resizes = load_relaxed(&index->resizes),
        .longest_resize_ns = load_relaxed(&index->longest_resize_ns),
        .longest_move_ns = load_relaxed(&stats->mover->longest_move_ns),
        .crawler_passes = load_relaxed(&stats->mover->crawler->passes),
        .crawler_running = load_relaxed(&stats->mover->crawler->pages_left),
        .index_resizing = is_resizing(index),
        .moving_page = is_moving_page(table),
        .flush_time = load_relaxed(&table->time.flush_time),
    };
    pthread_mutex_lock(&stats->lock);
    for (unsigned id = 0; id <= table->slabs.last_piece; id++) {
        const struct slab_class *class = &table->slabs.classes[id];
        add_class(stats, id, &out->total);
        add_chunks(&out->total, class, count_chunks(table, class));
    }
    pthread_mutex_unlock(&stats->lock);
}

void stats_restart(struct stats *stats)
{
    struct table *table = stats->table;
    pthread_mutex_lock(&stats->lock);
    for (unsigned id = 0; id <= table->slabs.last_piece; id++)
        read_counters(table, id, &stats->at_reset[id]);
    pthread_mutex_unlock(&stats->lock);
    store_relaxed(&table->index.resizes, 0);
    store_relaxed(&table->index.longest_resize_ns, 0);
    store_relaxed(&stats->mover->longest_move_ns, 0);
}
