#include "cache/table/entry.h"

#include "base/hash.h"
#include "cache/table/chain.h"

void entry_guess_hashes(const struct cache *cache, const node_id *nodes, size_t count,
                        uint64_t *hashes)
{
    for (size_t at = 0; at < count; at++)
        prefetch_for_write(pool_chunk(&cache->pool, nodes[at]));
    for (size_t at = 0; at < count; at++) {
        const char *chunk = pool_chunk(&cache->pool, nodes[at]);
        size_t length = item_peek(chunk).key_length;
        const char *key = item_key(chunk);
#if defined(UNDER_ASAN) || defined(UNDER_TSAN)
        char copy[UINT8_MAX];
        racy_copy(copy, key, length);
        key = copy;
#endif
        hashes[at] = hash_bytes(key, length, cache->index.seed);
    }
    /* In loops of their own, so that their misses overlap. */
    for (size_t at = 0; at < count; at++)
        prefetch_for_write(index_shard(&cache->index, hashes[at]));
    for (size_t at = 0; at < count; at++)
        prefetch_for_write(index_home_bucket(&cache->index, hashes[at]));
}

bool entry_find_node(const struct cache *cache, uint64_t hash, node_id node, struct entry *entry)
{
    if (!index_find_node(&cache->index, hash, node, &entry->probe))
        return false;
    entry->hash = hash;
    entry_set_node(cache, entry, node);
    return true;
}

void entry_describe(const struct cache *cache, const struct entry *entry, struct cache_item *item)
{
    uint32_t last_use = load_relaxed(engine_last_use(cache, entry->node));
    *item = (struct cache_item){
        .cas = entry->item->cas,
        .length = entry_length(cache, entry),
        .flags = item_flags(entry->item, (const char *)entry->item),
        .expires = entry->item->expires,
        .marks = entry->item->bits & ~ITEM_HAS_FLAGS,
        .class_id = entry->class->id,
        .fetched = last_use & USE_FETCHED,
        .idle_seconds = engine_idle_ticks(cache, last_use) >> TICK_SHIFT,
        .size = entry_size(cache, entry),
    };
}

void entry_enlist(struct cache_session *session, const struct entry *entry, node_id heir_of)
{
    struct policy *policy = entry->class->policy;
    bool needs_commit = heir_of && policy->type->inherit
                            ? policy->type->inherit(policy, entry->node, heir_of)
                            : policy->type->insert(policy, entry->node, entry->hash);
    if (!needs_commit)
        return;
    /* A batch of chains could be most of the cache, all of it out of eviction's reach. */
    if (engine_is_chained(session->cache, entry->class->id))
        policy->type->commit(policy, &entry->node, 1);
    else
        magazine_commit_later(session_magazine(session, entry->class), entry->class, entry->node);
}

void entry_discount(struct cache_session *session, const struct entry *entry)
{
    if (entry->item->cas < load_relaxed(&session->flush_seen))
        return;
    struct class_share *share = &session->shares[entry->class->id];
    add_relaxed(&share->items, -1);
    add_relaxed(&share->bytes, -(int64_t)entry_size(session->cache, entry));
}

void entry_unlink(struct cache_session *session, const struct entry *entry)
{
    entry_discount(session, entry);
    index_erase(&session->cache->index, entry->hash, &entry->probe);
    store_relaxed(engine_last_use(session->cache, entry->node), 0);
}

void entry_reclaim(struct cache_session *session, const struct entry *entry,
                   enum cache_counter counter)
{
    session_count(session, entry->class->id, counter);
    if (!(load_relaxed(engine_last_use(session->cache, entry->node)) & USE_FETCHED))
        session_count(session, entry->class->id, CACHE_EXPIRED_UNFETCHED);
    entry_unlink(session, entry);
}

void entry_free(struct cache_session *session, struct slab_class *class, node_id node)
{
    if (engine_is_chained(session->cache, class->id))
        chain_drop(session, node);
    else
        magazine_put(session_magazine(session, class), &session->cache->slabs, class, &node, 1);
}
