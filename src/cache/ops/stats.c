#include "cache/ops/stats.h"

#include <stdlib.h>

struct class_counts {
    uint64_t counters[CACHE_COUNTERS];
    struct policy_stats policy;
};

bool stats_init(struct stats *stats, struct table *table, struct mover *mover)
{
    *stats = (struct stats){.table = table,
                            .mover = mover,
                            .at_reset = calloc(table->slabs.chained + 1, sizeof *stats->at_reset),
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

    const struct slab_class *class = &table->slabs.classes[class_id];
    uint64_t pages = load_relaxed(&class->page_count);
    uint64_t chunks = pages * class->chunks_per_page;
    uint64_t free_chunks = load_relaxed(&class->free_chunks);
    for (unsigned at = table_session_count(table); at--;)
        free_chunks += load_relaxed(&table->sessions[at]->classes[class_id].magazine.free_count);
    free_chunks = MIN_OF(free_chunks, chunks);
    sum->pages += pages;
    sum->chunks += chunks;
    sum->free_chunks += free_chunks;
    sum->allocated_bytes += (chunks - free_chunks) * class->chunk_size;
}

void stats_read_class(struct stats *stats, unsigned class_id, struct cache_class_stats *out)
{
    struct table *table = stats->table;
    *out = (struct cache_class_stats){0};
    if (class_id > table->slabs.chained)
        return;
    pthread_mutex_lock(&stats->lock);
    add_class(stats, class_id, out);
    pthread_mutex_unlock(&stats->lock);

    struct slab_class *class = &table->slabs.classes[class_id];
    out->chunk_size = class->chunk_size;
    out->chunks_per_page = class->chunks_per_page;
    out->chained = table_is_chained(table, class_id);
    if (out->items)
        out->age_seconds = ages_longest_idle(table, class) >> TICK_SHIFT;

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

void stats_read_total(struct stats *stats, struct cache_stats *out)
{
    struct table *table = stats->table;
    const struct index *index = &table->index;
    int64_t room = budget_room(&table->budget);
    *out = (struct cache_stats){
        .classes = table->slabs.chained,
        .limit = load_relaxed(&table->budget.limit),
        .used_bytes = load_relaxed(&table->budget.used),
        .page_size = pool_page_size(&table->pool),
        .free_pages = MAX_OF(room, 0) >> table->pool.page_shift,
        .node_bytes = load_relaxed(&table->pool.node_bytes),
        .index_bytes = index_bytes(index),
        .index_slots =
            (uint64_t)load_relaxed(&index->charged_rows) * index->shard_count * BUCKET_SLOTS,
        .index_resizes = load_relaxed(&index->resizes),
        .longest_resize_ns = load_relaxed(&index->longest_resize_ns),
        .longest_move_ns = load_relaxed(&stats->mover->longest_move_ns),
        .flush_time = load_relaxed(&table->time.flush_time),
    };
    pthread_mutex_lock(&stats->lock);
    for (unsigned id = 0; id <= table->slabs.chained; id++)
        add_class(stats, id, &out->total);
    pthread_mutex_unlock(&stats->lock);
}

void stats_restart(struct stats *stats)
{
    struct table *table = stats->table;
    pthread_mutex_lock(&stats->lock);
    for (unsigned id = 0; id <= table->slabs.chained; id++)
        read_counters(table, id, &stats->at_reset[id]);
    pthread_mutex_unlock(&stats->lock);
    store_relaxed(&table->index.resizes, 0);
    store_relaxed(&table->index.longest_resize_ns, 0);
    store_relaxed(&stats->mover->longest_move_ns, 0);
}
