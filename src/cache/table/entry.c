#include "cache/table/entry.h"

#include "base/hash.h"
#include "cache/table/body.h"
#include "cache/table/stub.h"

void entry_guess_hashes(const struct table *table, const node_id *nodes, size_t count,
                        uint64_t *hashes)
{
    for (size_t at = 0; at < count; at++)
        prefetch_for_write(pool_chunk(&table->pool, nodes[at]));
    for (size_t at = 0; at < count; at++) {
        const char *chunk = pool_chunk(&table->pool, nodes[at]);
        size_t length = item_peek(chunk).key_length;
        const char *key = item_key(chunk);
#if defined(UNDER_ASAN) || defined(UNDER_TSAN)
        char copy[UINT8_MAX];
        racy_copy(copy, key, length);
        key = copy;
#endif
        hashes[at] = hash_bytes(key, length, table->index.seed);
    }
    /* In loops of their own, so that their misses overlap. */
    for (size_t at = 0; at < count; at++)
        prefetch_for_write(index_shard(&table->index, hashes[at]));
    for (size_t at = 0; at < count; at++)
        prefetch_for_write(index_home_bucket(&table->index, hashes[at]));
}

bool entry_find_node(const struct table *table, uint64_t hash, node_id node, struct entry *entry)
{
    assert(spinlock_is_held(&index_shard(&table->index, hash)->lock));
    if (!index_find_node(&table->index, hash, node, &entry->probe))
        return false;
    entry->hash = hash;
    entry_set_node(table, entry, node);
    return true;
}

void entry_describe(const struct table *table, const struct entry *entry, struct cache_item *item)
{
    uint32_t last_use = load_relaxed(table_last_use(table, entry->node));
    *item = (struct cache_item){
        .cas = entry_cas(entry),
        .length = entry_length(entry),
        .flags = entry_flags(entry),
        .expires = entry_expires(entry),
        .marks = item_marks(entry->item),
        .class_id = entry->class->id,
        .old_expires = entry_expires(entry),
        .fetched = last_use & USE_FETCHED,
        .idle_seconds = timeline_idle_ticks(&table->time, last_use) >> TICK_SHIFT,
        .size = entry_size(entry),
    };
    if (unlikely(item_is_stub(entry->item))) {
        item->length = stub_value_length(stub_location(entry));
        item->size += item->length;
    }
}

/* A node cannot be evicted before its commit, and one batch of large items could be most of the
 * cache. */
static ALWAYS_INLINE void commit(struct session *session, const struct entry *entry)
{
    assert(spinlock_is_held(&index_shard(&session->table->index, entry->hash)->lock));
    struct policy *policy = entry->class->policy;
    if (slabs_is_large(&session->table->slabs, entry->class))
        policy->type->commit(policy, &entry->node, 1);
    else
        magazine_commit_later(session_magazine(session, entry->class), entry->class, entry->node);
}

void entry_add_to_policy(struct session *session, const struct entry *entry, node_id predecessor)
{
    struct policy *policy = entry->class->policy;
    if (predecessor ? policy->type->inherit(policy, entry->node, predecessor)
                    : policy->type->insert(policy, entry->node, entry->hash))
        commit(session, entry);
}

void entry_add_with_heat(struct session *session, const struct entry *entry, uint8_t heat)
{
    if (policy_insert_with_heat(entry->class->policy, entry->node, entry->hash, heat))
        commit(session, entry);
}

void entry_uncount(struct session *session, const struct entry *entry)
{
    if (entry->item->sequence < load_relaxed(&session->flush_seen))
        return;
    struct session_class *own = &session->classes[entry->class->id];
    add_relaxed(&own->items, -1);
    add_relaxed(&own->bytes, -(int64_t)entry_size(entry));
}

void entry_unlink(struct session *session, const struct entry *entry)
{
    entry_uncount(session, entry);
    index_erase(&session->table->index, entry->hash, &entry->probe);
    store_relaxed(table_last_use(session->table, entry->node), 0);
    if (unlikely(entry->item->bits & (ITEM_BODY | ITEM_DISK)))
        entry_release_value(session, entry);
}

__attribute__((noinline)) void entry_release_value(struct session *session,
                                                   const struct entry *entry)
{
    stub_release(session->table, entry->item->key_length, stub_location(entry));
    if (entry->item->bits & ITEM_BODY)
        body_detach(session, entry_body(entry).first, entry->class->id);
}

void entry_reclaim(struct session *session, const struct entry *entry, enum cache_counter counter)
{
    session_count(session, entry->class->id, CACHE_RECLAIMED);
    if (counter != CACHE_RECLAIMED)
        session_count(session, entry->class->id, counter);
    if (!(load_relaxed(table_last_use(session->table, entry->node)) & USE_FETCHED))
        session_count(session, entry->class->id, CACHE_EXPIRED_UNFETCHED);
    entry_unlink(session, entry);
}
