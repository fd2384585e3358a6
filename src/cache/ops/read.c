/* A get reads without a lock, as in MemC3: it notes the shard's version, finds and copies the item,
 * and then checks that the version has not moved. Until then a chunk may have gone to any other
 * item, class or use, so every length and id read from it is bounded before it is used. */
#include "base/hash.h"
#include "cache/ops/writer.h"
#include "cache/table/chain.h"

enum {
    LOCK_FREE_ATTEMPTS = 3,
    PREFETCH_LINES = 3,
};

void cache_key_init(const struct cache_session *session, struct cache_key *key, const char *bytes,
                    size_t length)
{
    uint64_t hash = hash_bytes(bytes, length, session->cache->index.seed);
    *key = (struct cache_key){.bytes = bytes, .length = length, .hash = hash};
}

static ALWAYS_INLINE void prefetch(const void *address, bool writes)
{
    if (unlikely(writes))
        prefetch_for_write(address);
    else
        __builtin_prefetch(address);
}

/* Notes the first entry of the key's bucket that has its tag. Returns how many bytes to load. */
static ALWAYS_INLINE uint32_t guess_item(const struct cache *cache, struct cache_key *key,
                                         const struct bucket *bucket)
{
    uint8_t tag = index_tag(key->hash);
    unsigned matches = bucket_match(bucket, tag);
    if (!matches) {
        /* The entry may have passed this bucket, and a store will if it is full. */
        if (bucket_was_passed(bucket, tag) || !bucket_match(bucket, TAG_EMPTY))
            __builtin_prefetch(bucket + cache->index.shard_count);
        key->node = NODE_NONE;
        return 0;
    }
    key->node = bucket_node(bucket, __builtin_ctz(matches));
    struct place place = pool_place(&cache->pool, key->node);
    key->chunk = place.chunk;
    key->class_id = place.class_id;
    return MIN_OF(place.chunk_size, PREFETCH_LINES * CACHE_LINE);
}

/* This is the first half of each key's lock-free read: the version is noted before the bucket.
 *
 * A prefetch that misses the TLB holds up the instructions behind it until its page walk is done.
 * Walks overlap only if the prefetches stand close together, so each kind has a loop of its own. */
void cache_prepare(const struct cache_session *session, struct cache_key *keys, size_t count)
{
    const struct cache *cache = session->cache;
    const struct index *index = &cache->index;
    const struct bucket *buckets[CACHE_BATCH_MAX];
    for (size_t at = 0; at < count; at++)
        keys[at].hash = hash_bytes(keys[at].bytes, keys[at].length, index->seed);
    for (size_t at = 0; at < count; at++)
        prefetch(index_shard(index, keys[at].hash), keys[at].writes);
    for (size_t at = 0; at < count; at++) {
        keys[at].version = shard_read_begin(index_shard(index, keys[at].hash));
        buckets[at] = index_home_bucket(index, keys[at].hash);
    }
    for (size_t at = 0; at < count; at++)
        prefetch(buckets[at], keys[at].writes);

    struct {
        const char *first, *last;
        const struct node_header *node;
    } items[CACHE_BATCH_MAX];
    size_t found = 0;
    for (size_t at = 0; at < count; at++) {
        uint32_t bytes = guess_item(cache, &keys[at], buckets[at]);
        if (bytes) {
            items[found].first = keys[at].chunk;
            items[found].last = keys[at].chunk + bytes - 1;
            items[found++].node = pool_node(&cache->pool, keys[at].node);
        }
    }
    for (size_t at = 0; at < found; at++)
        __builtin_prefetch(items[at].first);
    for (size_t at = 0; at < found; at++)
        __builtin_prefetch(items[at].node);
    for (size_t at = 0; at < found; at++) {
        __builtin_prefetch(items[at].first + (items[at].last - items[at].first) / 2);
        __builtin_prefetch(items[at].last);
    }
}

static __attribute__((noinline)) bool
get_locked(struct cache_session *session, const struct cache_key *key, struct cache_read *read)
{
    return cache_fetch(session, key, &(struct cache_fetch){0}, read) == CACHE_OK;
}

static ALWAYS_INLINE bool has_key(const struct item *item, const char *chunk,
                                  const struct cache_key *key)
{
    race_point();
    return item->key_length == key->length && racy_equal(key->bytes, item_key(chunk), key->length);
}

/* Completes a read whose version, node, chunk and class are set. */
static ALWAYS_INLINE bool take_item(struct cache_session *session, const struct cache_key *key,
                                    const struct item *item, struct cache_read *read)
{
    const struct cache *cache = session->cache;
    uint32_t length = item->short_length;
    if (unlikely(engine_is_chained(cache, read->item.class_id))) {
        length = racy_load32(&link_trailer((char *)read->chunk)->length);
        if (length > CHAIN_COPY_MAX)
            return get_locked(session, key, read);
    }
    if (unlikely(item_state(item, load_relaxed(&cache->flush_cas), engine_now(cache))))
        return get_locked(session, key, read);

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
get_probing(struct cache_session *session, const struct cache_key *key, struct cache_read *read)
{
    const struct cache *cache = session->cache;
    struct probe probe = index_probe(&cache->index, key->hash);
    while ((read->node = index_next(&cache->index, &probe))) {
        struct place place = pool_place(&cache->pool, read->node);
        struct item item = item_peek(place.chunk);
        if (likely(has_key(&item, place.chunk, key))) {
            read->chunk = place.chunk;
            read->item.class_id = place.class_id;
            return take_item(session, key, &item, read);
        }
    }
    if (unlikely(!shard_read_holds(read->version, read->version_seen)))
        return get_locked(session, key, read);
    session_count(session, 0, CACHE_GET_MISSES);
    return false;
}

inline bool cache_get(struct cache_session *session, const struct cache_key *key, unsigned attempt,
                      struct cache_read *read)
{
    const struct shard *shard = index_shard(&session->cache->index, key->hash);
    uint32_t version = shard_read_begin(shard);
    if (unlikely(version & 1 || attempt >= LOCK_FREE_ATTEMPTS))
        return get_locked(session, key, read);
    read->version = &shard->version;
    read->version_seen = version;

    if (likely(key->node && key->version == version)) {
        struct item item = item_peek(key->chunk);
        if (likely(has_key(&item, key->chunk, key))) {
            read->node = key->node;
            read->chunk = key->chunk;
            read->item.class_id = key->class_id;
            return take_item(session, key, &item, read);
        }
    }
    return get_probing(session, key, read);
}

inline bool cache_read_value(struct cache_session *session, const struct cache_read *read,
                             char *out)
{
    const struct cache *cache = session->cache;
    if (unlikely(!read->version)) {
        if (out && read->chunk)
            memcpy(out, read->chunk, read->item.length);
        return true;
    }
    unsigned class_id = read->item.class_id;
    race_point();
    if (out && unlikely(engine_is_chained(cache, class_id)))
        chain_copy_racy(cache, read->node, read->offset, out, read->item.length);
    else if (out)
        racy_copy(out, read->chunk + read->offset, read->item.length);
    if (unlikely(!shard_read_holds(read->version, read->version_seen))) {
        session_count(session, 0, CACHE_READ_RETRIES);
        return false;
    }
    race_point();
    struct policy *policy = cache->slabs.classes[class_id].policy;
    policy->type->hit(policy, read->node);
    entry_note_use(cache, read->node, USE_FETCHED);
    session_count(session, class_id, CACHE_GET_HITS);
    return true;
}

static void count_fetch(const struct writer *writer, const struct cache_fetch *fetch, bool hit)
{
    struct cache_session *session = writer->session;
    if (fetch->uncounted)
        return;
    if (hit)
        session_count(session, writer->entry.class->id,
                      fetch->touch ? CACHE_TOUCH_HITS : CACHE_GET_HITS);
    else
        session_count(session, 0, fetch->touch ? CACHE_TOUCH_MISSES : CACHE_GET_MISSES);
    if (writer->before != ENTRY_LIVE)
        session_count(session, 0,
                      writer->before == ENTRY_EXPIRED ? CACHE_GET_EXPIRED : CACHE_GET_FLUSHED);
}

static bool wins(const struct cache_fetch *fetch, uint8_t marks, cache_time before,
                 cache_time after)
{
    cache_time expires = fetch->win_after_touch ? after : before;
    return fetch->may_win && !(marks & CACHE_MARK_TOKEN_SENT) &&
           (marks & CACHE_MARK_STALE || (expires != CACHE_NEVER && expires < fetch->win_before));
}

static void take_value(struct cache_session *session, const struct entry *entry,
                       struct cache_read *read)
{
    if (!engine_is_chained(session->cache, entry->class->id)) {
        memcpy(session->scratch, (const char *)entry->item + item_value_offset(entry->item),
               read->item.length);
    } else if (read->item.length <= CHAIN_COPY_MAX) {
        struct cache_pin cursor = chain_cursor(entry);
        cache_pin_read(session, &cursor, session->scratch, read->item.length);
    } else {
        read->pin = chain_pin(session->cache, entry);
        return;
    }
    read->chunk = session->scratch;
}

static void fetch_entry(struct writer *writer, const struct cache_fetch *fetch, bool created,
                        struct cache_read *read)
{
    const struct cache *cache = writer->session->cache;
    const struct entry *entry = &writer->entry;
    *read = (struct cache_read){0};
    entry_describe(cache, entry, &read->item);
    if (created)
        read->item.marks = fetch->marks;
    cache_time expires = fetch->touch ? fetch->expires : read->item.expires;
    read->won = created || wins(fetch, read->item.marks, read->item.expires, expires);
    if (read->won || expires != read->item.expires)
        writer_amend(writer, read->item.cas, expires,
                     read->item.marks | (read->won ? CACHE_MARK_TOKEN_SENT : 0));
    read->item.expires = expires;
    if (!fetch->no_bump && !created)
        entry->class->policy->type->hit(entry->class->policy, entry->node);
    if (!fetch->no_bump)
        entry_note_use(cache, entry->node, USE_FETCHED);
    if (!fetch->no_value)
        take_value(writer->session, entry, read);
}

/* The item is stored as the fetch will leave it, or a lock-free reader could see it half made, and
 * take it for a real, empty value. */
static enum writer_result vivify(struct writer *writer, const struct cache_fetch *fetch)
{
    struct draft draft = {.expires = fetch->touch ? fetch->expires : fetch->vivify_expires,
                          .marks = fetch->marks | CACHE_MARK_TOKEN_SENT};
    return writer_put(writer, &draft);
}

enum cache_result cache_fetch(struct cache_session *session, const struct cache_key *key,
                              const struct cache_fetch *fetch, struct cache_read *read)
{
    struct writer writer;
    writer_begin(&writer, session, key);
    enum writer_result put = WRITER_AGAIN;
    while (fetch->vivify && !writer.entry.node && put == WRITER_AGAIN)
        put = vivify(&writer, fetch);

    bool found = writer.entry.node, created = put == WRITER_DONE;
    count_fetch(&writer, fetch, found && !created);
    if (created)
        session_count(session, writer.entry.class->id, CACHE_TOTAL_ITEMS);
    if (found)
        fetch_entry(&writer, fetch, created, read);
    writer_end(&writer);
    return found ? CACHE_OK : put == WRITER_NO_MEMORY ? CACHE_NO_MEMORY : CACHE_NOT_FOUND;
}
