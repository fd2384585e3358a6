/* A get reads without a lock, as in MemC3: it notes the shard's version, finds and copies the item,
 * and then checks that the version has not moved. Until then a chunk may have gone to any other
 * item, class or use, so every length and id read from it is bounded before it is used. */
#include "cache/ops/handle.h"
#include "cache/table/body.h"
#include "cache/table/entry.h"

enum {
    LOCK_FREE_ATTEMPTS = 3,
};

static __attribute__((noinline)) bool
get_locked(struct cache_session *handle, const struct cache_key *key, struct cache_read *read)
{
    enum cache_result result = cache_fetch(handle, key, &(struct cache_fetch){0}, read);
    read->pending = result == CACHE_PENDING;
    return result == CACHE_OK;
}

static ALWAYS_INLINE bool has_key(const struct item *item, const char *chunk,
                                  const struct cache_key *key)
{
    race_point();
    return item->key_length == key->length && racy_equal(key->bytes, item_key(chunk), key->length);
}

/* Completes a read whose version, node and class are set. */
static ALWAYS_INLINE bool take_item(struct cache_session *handle, const struct cache_key *key,
                                    const struct item *item, const char *chunk,
                                    struct cache_read *read)
{
    const struct timeline *time = &handle->session.table->time;
    cache_time expires = item_expires(item, chunk);
    struct item_body body = {NODE_NONE, item->short_length};
    if (unlikely(item->bits & (ITEM_BODY | ITEM_DISK))) {
        if (item_is_stub(item))
            return get_locked(handle, key, read);
        body = item_body(item, chunk);
    }
    bool torn = item->short_length > MIN_OF(body.value_length, CHUNK_SIZE_MAX);
    if (unlikely(torn || item_state(item->sequence, expires, load_relaxed(&time->flush_sequence),
                                    timeline_now(time))))
        return get_locked(handle, key, read);

    read->item.cas = item_cas(item, chunk);
    read->item.length = body.value_length;
    read->item.flags = item_flags(item, chunk);
    read->item.expires = expires;
    read->item.marks = item_marks(item);
    read->copied =
        likely(body.value_length <= CACHE_COPY_MAX) ? body.value_length : item->short_length;
    read->pin.body = body.first;
    read->won = false;
    read->value = chunk + item_field_offset(item, ITEM_VALUE);
    read->in_chunk = item->short_length;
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

            read->item.class_id = location.class_id;
            return take_item(handle, key, &item, location.chunk, read);
        }
    }
    if (unlikely(!shard_read_holds(read->version, read->version_seen)))
        return get_locked(handle, key, read);
    session_count(&handle->session, 0, CACHE_GET_MISSES);
    ghosts_note_miss(handle->ghosts, key->hash);
    read->pending = false;
    return false;
}

ALWAYS_INLINE bool cache_get(struct cache_session *handle, const struct cache_key *key,
                             unsigned attempt, struct cache_read *read)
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

            read->item.class_id = key->class_id;
            return take_item(handle, key, &item, key->chunk, read);
        }
    }
    return get_probing(handle, key, read);
}

/* Copies or pins the body, once the bytes in the chunk have been copied. Returns whether the whole
 * read holds. */
static __attribute__((noinline)) bool read_body(struct session *session, struct cache_read *read,
                                                char *out)
{
    piece_id body = read->pin.body;
    uint32_t length = read->item.length - read->in_chunk;
    bool pins = out && read->copied < read->item.length;
    read->pin.body = NODE_NONE;
    if (pins && !body_pin(session, body))
        return false;
    if (out && !pins)
        body_copy_racy(&session->table->pool, body, out + read->in_chunk, length);
    bool holds = shard_read_holds(read->version, read->version_seen);
    if (pins && holds)
        read->pin = body_cursor(body, length);
    else if (pins)
        body_unpin(session, body);
    return holds;
}

/* After cache_fetch(), which has copied and pinned under the lock. */
static __attribute__((noinline)) void read_fetched(struct cache_session *handle,
                                                   struct cache_read *read, char *out)
{
    if (out && read->copied)
        memcpy(out, read->value, read->copied);
    if (!out && read->pin.body)
        cache_unpin(handle, &read->pin);
}

ALWAYS_INLINE bool cache_read_value(struct cache_session *handle, struct cache_read *read,
                                    char *out)
{
    const struct table *table = handle->session.table;
    if (unlikely(!read->version)) {
        read_fetched(handle, read, out);
        return true;
    }
    unsigned class_id = read->item.class_id;
    race_point();
    if (out)
        racy_copy(out, read->value, read->in_chunk);
    if (unlikely(read->pin.body ? !read_body(&handle->session, read, out)
                                : !shard_read_holds(read->version, read->version_seen))) {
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
