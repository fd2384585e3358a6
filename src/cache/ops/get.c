/* A get reads without a lock, as in MemC3: it notes the shard's version, finds and copies the item,
 * and then checks that the version has not moved. Until then a chunk may have gone to any other
 * item, class or use, so every length and id read from it is bounded before it is used. */
#include "cache/ops/handle.h"
#include "cache/table/chain.h"

enum {
    LOCK_FREE_ATTEMPTS = 3,
};

static __attribute__((noinline)) bool
get_locked(struct cache_session *handle, const struct cache_key *key, struct cache_read *read)
{
    return cache_fetch(handle, key, &(struct cache_fetch){0}, read) == CACHE_OK;
}

static ALWAYS_INLINE bool has_key(const struct item *item, const char *chunk,
                                  const struct cache_key *key)
{
    race_point();
    return item->key_length == key->length && racy_equal(key->bytes, item_key(chunk), key->length);
}

/* Completes a read whose version, node, chunk and class are set. */
static ALWAYS_INLINE bool take_item(struct cache_session *handle, const struct cache_key *key,
                                    const struct item *item, struct cache_read *read)
{
    const struct table *table = handle->session.table;
    uint32_t length = item->short_length;
    if (unlikely(table_is_chained(table, read->item.class_id))) {
        length = racy_load32(&link_trailer((char *)read->chunk)->length);
        if (length > CHAIN_COPY_MAX)
            return get_locked(handle, key, read);
    }
    if (unlikely(
            item_state(item, load_relaxed(&table->time.flush_cas), timeline_now(&table->time))))
        return get_locked(handle, key, read);

    read->item.cas = item->cas;
    read->item.length = length;
    read->item.flags = item_flags(item, read->chunk);
    read->item.expires = item->expires;
    read->item.marks = item->bits & ~ITEM_HAS_FLAGS;
    read->pin.item = NODE_NONE;
    read->won = false;
    read->offset = item_value_offset(item);
    return true;
}

static __attribute__((noinline)) bool
get_probing(struct cache_session *handle, const struct cache_key *key, struct cache_read *read)
{
    const struct table *table = handle->session.table;
    struct probe probe = index_probe(&table->index, key->hash);
    while ((read->node = index_next(&table->index, &probe))) {
        struct location location = pool_locate(&table->pool, read->node);
        struct item item = item_peek(location.chunk);
        if (likely(has_key(&item, location.chunk, key))) {
            read->chunk = location.chunk;
            read->item.class_id = location.class_id;
            return take_item(handle, key, &item, read);
        }
    }
    if (unlikely(!shard_read_holds(read->version, read->version_seen)))
        return get_locked(handle, key, read);
    session_count(&handle->session, 0, CACHE_GET_MISSES);
    return false;
}

inline bool cache_get(struct cache_session *handle, const struct cache_key *key, unsigned attempt,
                      struct cache_read *read)
{
    const struct shard *shard = index_shard(&handle->session.table->index, key->hash);
    uint32_t version = shard_read_begin(shard);
    if (unlikely(version & 1 || attempt >= LOCK_FREE_ATTEMPTS))
        return get_locked(handle, key, read);
    read->version = &shard->version;
    read->version_seen = version;

    if (likely(key->node && key->version == version)) {
        struct item item = item_peek(key->chunk);
        if (likely(has_key(&item, key->chunk, key))) {
            read->node = key->node;
            read->chunk = key->chunk;
            read->item.class_id = key->class_id;
            return take_item(handle, key, &item, read);
        }
    }
    return get_probing(handle, key, read);
}

inline bool cache_read_value(struct cache_session *handle, const struct cache_read *read, char *out)
{
    const struct table *table = handle->session.table;
    if (unlikely(!read->version)) {
        if (out && read->chunk)
            memcpy(out, read->chunk, read->item.length);
        return true;
    }
    unsigned class_id = read->item.class_id;
    race_point();
    if (out && unlikely(table_is_chained(table, class_id)))
        chain_copy_racy(table, read->node, read->offset, out, read->item.length);
    else if (out)
        racy_copy(out, read->chunk + read->offset, read->item.length);
    if (unlikely(!shard_read_holds(read->version, read->version_seen))) {
        session_count(&handle->session, 0, CACHE_READ_RETRIES);
        return false;
    }
    race_point();
    struct policy *policy = table->slabs.classes[class_id].policy;
    policy->type->hit(policy, read->node);
    entry_record_use(table, read->node, USE_FETCHED);
    session_count(&handle->session, class_id, CACHE_GET_HITS);
    return true;
}
