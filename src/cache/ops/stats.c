#include <stdlib.h>

#include "cache/reclaim/reclaim.h"

/* A class's figures at the latest reset. Sessions count on, since only their threads write them. */
struct stats_baseline {
    uint64_t counters[CACHE_COUNTERS];
    struct policy_stats policy;
};

struct stats_baseline *stats_baseline_create(unsigned classes)
{
    return calloc(classes + 1, sizeof(struct stats_baseline));
}

uint64_t stats_class_counter(const struct cache *cache, unsigned class_id,
                             enum cache_counter counter)
{
    uint64_t sum = 0;
    for (unsigned at = engine_session_count(cache); at--;)
        sum += load_relaxed(&cache->sessions[at]->shares[class_id].counters[counter]);
    return sum;
}

/* A session that has not seen the latest flush has only flushed items in its counts. */
static void sum_items(const struct cache *cache, unsigned class_id, uint64_t *items,
                      uint64_t *bytes)
{
    uint64_t flush_cas = load_relaxed(&cache->flush_cas);
    int64_t item_sum = 0, byte_sum = 0;
    for (unsigned at = engine_session_count(cache); at--;) {
        const struct cache_session *session = cache->sessions[at];
        if (atomic_load_explicit(&session->flush_seen, memory_order_acquire) != flush_cas)
            continue;
        item_sum += load_relaxed(&session->shares[class_id].items);
        byte_sum += load_relaxed(&session->shares[class_id].bytes);
    }
    /* One session's removal may be read before another's store of that item. */
    *items = MAX_OF(item_sum, 0);
    *bytes = MAX_OF(byte_sum, 0);
}

uint64_t stats_class_items(const struct cache *cache, unsigned class_id)
{
    uint64_t items, bytes;
    sum_items(cache, class_id, &items, &bytes);
    return items;
}

static void read_counters(const struct cache *cache, unsigned class_id, struct stats_baseline *now)
{
    *now = (struct stats_baseline){0};
    for (unsigned counter = 0; counter < CACHE_COUNTERS; counter++)
        now->counters[counter] = stats_class_counter(cache, class_id, counter);
    const struct policy *policy = cache->slabs.classes[class_id].policy;
    if (policy)
        policy->type->stats(policy, &now->policy);
}

/* Adds one class's figures. Needs the accounts' lock. */
static void add_class(const struct cache *cache, unsigned class_id, struct cache_class_stats *sum)
{
    const struct stats_baseline *base = &cache->baseline[class_id];
    struct stats_baseline now;
    read_counters(cache, class_id, &now);
    for (unsigned counter = 0; counter < CACHE_COUNTERS; counter++)
        sum->counters[counter] += now.counters[counter] - base->counters[counter];
    sum->policy.sweeps += now.policy.sweeps - base->policy.sweeps;
    sum->policy.steps += now.policy.steps - base->policy.steps;
    sum->policy.victims += now.policy.victims - base->policy.victims;
    sum->policy.dead_nodes += now.policy.dead_nodes;
    sum->policy.bytes += now.policy.bytes;

    uint64_t items, bytes;
    sum_items(cache, class_id, &items, &bytes);
    sum->items += items;
    sum->requested_bytes += bytes;

    const struct slab_class *class = &cache->slabs.classes[class_id];
    uint64_t pages = load_relaxed(&class->page_count);
    uint64_t chunks = pages * class->chunks_per_page;
    uint64_t free_chunks = load_relaxed(&class->free_chunks);
    for (unsigned at = engine_session_count(cache); at--;)
        free_chunks += load_relaxed(&cache->sessions[at]->shares[class_id].magazine.free_count);
    free_chunks = MIN_OF(free_chunks, chunks);
    sum->pages += pages;
    sum->chunks += chunks;
    sum->free_chunks += free_chunks;
    sum->allocated_bytes += (chunks - free_chunks) * class->chunk_size;
}

void cache_class_stats(struct cache *cache, unsigned class_id, struct cache_class_stats *stats)
{
    *stats = (struct cache_class_stats){0};
    if (class_id > cache->slabs.chained)
        return;
    pthread_mutex_lock(&cache->accounts_lock);
    add_class(cache, class_id, stats);
    pthread_mutex_unlock(&cache->accounts_lock);

    struct slab_class *class = &cache->slabs.classes[class_id];
    stats->chunk_size = class->chunk_size;
    stats->chunks_per_page = class->chunks_per_page;
    stats->chained = engine_is_chained(cache, class_id);
    if (stats->items)
        stats->age_seconds = demand_oldest(cache, class) >> TICK_SHIFT;

    uint32_t newest = UINT32_MAX;
    for (unsigned at = engine_session_count(cache); at--;) {
        const struct class_share *share = &cache->sessions[at]->shares[class_id];
        uint32_t since = engine_idle_ticks(cache, load_relaxed(&share->last_eviction));
        if (load_relaxed(&share->counters[CACHE_EVICTIONS]) && since < newest) {
            newest = since;
            stats->evicted_seconds = load_relaxed(&share->victim_idle) >> TICK_SHIFT;
        }
    }
}

void cache_stats(struct cache *cache, struct cache_stats *stats)
{
    const struct index *index = &cache->index;
    int64_t room = budget_room(&cache->budget);
    *stats = (struct cache_stats){
        .classes = cache->slabs.chained,
        .limit = load_relaxed(&cache->budget.limit),
        .used_bytes = load_relaxed(&cache->budget.used),
        .page_size = pool_page_size(&cache->pool),
        .free_pages = MAX_OF(room, 0) >> cache->pool.page_shift,
        .node_bytes = load_relaxed(&cache->pool.node_bytes),
        .index_bytes = index_bytes(index),
        .index_slots =
            (uint64_t)load_relaxed(&index->charged_rows) * index->shard_count * BUCKET_SLOTS,
        .index_resizes = load_relaxed(&index->resizes),
        .longest_resize_ns = load_relaxed(&index->longest_resize_ns),
        .longest_move_ns = load_relaxed(&cache->longest_move_ns),
        .flush_time = load_relaxed(&cache->flush_time),
    };
    pthread_mutex_lock(&cache->accounts_lock);
    for (unsigned id = 0; id <= cache->slabs.chained; id++)
        add_class(cache, id, &stats->total);
    pthread_mutex_unlock(&cache->accounts_lock);
}

void cache_stats_reset(struct cache *cache)
{
    pthread_mutex_lock(&cache->accounts_lock);
    for (unsigned id = 0; id <= cache->slabs.chained; id++)
        read_counters(cache, id, &cache->baseline[id]);
    pthread_mutex_unlock(&cache->accounts_lock);
    store_relaxed(&cache->index.resizes, 0);
    store_relaxed(&cache->index.longest_resize_ns, 0);
    store_relaxed(&cache->longest_move_ns, 0);
}
