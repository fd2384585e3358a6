#include "cache/reclaim/reclaim.h"
#include "cache/table/chain.h"

enum {
    FRUITLESS_SWEEPS_MAX = 16,
    REUSED_BYTES = 3 * CACHE_LINE,
};

static void count_eviction(struct cache_session *session, const struct entry *entry,
                           uint32_t last_use)
{
    struct cache *cache = session->cache;
    unsigned id = entry->class->id;
    session_count(session, id, CACHE_EVICTIONS);
    if (entry->item->expires != CACHE_NEVER)
        session_count(session, id, CACHE_EVICTED_NONZERO);
    if (!(last_use & USE_FETCHED))
        session_count(session, id, CACHE_EVICTED_UNFETCHED);
    store_relaxed(&session->shares[id].last_eviction, engine_use_stamp(cache));
    store_relaxed(&session->shares[id].victim_idle, engine_idle_ticks(cache, last_use));
    if (unlikely(load_relaxed(&cache->report_evictions))) {
        struct cache_item item;
        entry_describe(cache, entry, &item);
        cache->config.on_eviction(cache->config.context, item_key((const char *)entry->item),
                                  entry->item->key_length, &item);
    }
}

/* Returns false if the victim stays. */
static bool unlink_victim(struct cache_session *session, const struct entry *entry, uint32_t grace)
{
    struct cache *cache = session->cache;
    if (entry_state(session, entry) != ENTRY_LIVE) {
        entry_reclaim(session, entry, CACHE_RECLAIMED);
        return true;
    }
    uint32_t last_use = load_relaxed(engine_last_use(cache, entry->node));
    if (engine_idle_ticks(cache, last_use) < grace ||
        (engine_is_chained(cache, entry->class->id) && chain_is_pinned(cache, entry->node))) {
        entry_enlist(session, entry, NODE_NONE);
        return false;
    }
    count_eviction(session, entry, last_use);
    entry_unlink(session, entry);
    struct policy *policy = entry->class->policy;
    if (policy->type->evicted)
        policy->type->evicted(policy, entry->node, entry->hash);
    return true;
}

/* A victim's chunk is ours, so its key stands still and the guessed hash is right. If the index
 * does not have it, a delete or an overwrite came first, lost the claim, and left it to us. */
static size_t free_victims(struct cache_session *session, struct slab_class *class,
                           node_id *victims, size_t count, uint32_t grace)
{
    struct cache *cache = session->cache;
    uint64_t hashes[POLICY_BATCH_MAX];
    entry_guess_hashes(cache, victims, count, hashes);
    /* The next stores will write these chunks, which another core may have written last. */
    for (size_t at = 0; at < count; at++)
        for (uint32_t offset = CACHE_LINE; offset < MIN_OF(class->chunk_size, REUSED_BYTES);
             offset += CACHE_LINE)
            prefetch_for_write(pool_chunk(&cache->pool, victims[at]) + offset);
    size_t freed = 0;
    for (size_t at = 0; at < count; at++) {
        struct entry entry;
        entry_lock(session, hashes[at]);
        if (!entry_find_node(cache, hashes[at], victims[at], &entry) ||
            unlink_victim(session, &entry, grace))
            victims[freed++] = victims[at];
        entry_unlock(session, hashes[at]);
    }
    if (engine_is_chained(cache, class->id)) {
        for (size_t at = 0; at < freed; at++)
            chain_drop(session, victims[at]);
        return freed;
    }
    /* The magazine hands out its last chunk first. Reusing chunks in the order of their eviction
     * keeps the policy's queue close to the order of memory. */
    node_id reversed[POLICY_BATCH_MAX];
    for (size_t at = 0; at < freed; at++)
        reversed[freed - 1 - at] = victims[at];
    magazine_put(session_magazine(session, class), &cache->slabs, class, reversed, freed);
    return freed;
}

size_t evict_items(struct cache_session *session, struct slab_class *class, size_t wanted,
                   uint32_t grace)
{
    struct policy *policy = class->policy;
    wanted = engine_is_chained(session->cache, class->id) ? 1 : MIN_OF(wanted, POLICY_BATCH_MAX);
    for (unsigned fruitless = 0; fruitless < FRUITLESS_SWEEPS_MAX; fruitless++) {
        node_id victims[POLICY_BATCH_MAX];
        size_t count = policy->type->evict(policy, victims, wanted);
        size_t freed = count ? free_victims(session, class, victims, count, grace) : 0;
        if (freed)
            return freed;
        if (!count) {
            struct policy_stats stats = {0};
            policy->type->stats(policy, &stats);
            if (!stats.dead_nodes)
                break;
        }
    }
    return 0;
}
