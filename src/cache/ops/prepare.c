/* Hashes a batch of keys, and starts to load their buckets and items, so that the cache misses
 * overlap. */
#include "base/hash.h"
#include "cache/ops/handle.h"

enum {
    PREFETCH_LINES = 3,
};

void cache_key_init(const struct cache_session *handle, struct cache_key *key, const char *bytes,
                    size_t length)
{
    uint64_t hash = hash_bytes(bytes, length, handle->session.table->index.seed);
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
static ALWAYS_INLINE uint32_t guess_item(const struct table *table, struct cache_key *key,
                                         const struct bucket *bucket)
{
    uint8_t tag = index_tag(key->hash);
    unsigned matches = bucket_match(bucket, tag);
    if (!matches) {
        /* The entry may have passed this bucket, and a store will if it is full. */
        if (bucket_was_passed(bucket, tag) || !bucket_match(bucket, TAG_EMPTY))
            __builtin_prefetch(bucket + table->index.shard_count);
        key->node = NODE_NONE;
        return 0;
    }
    key->node = bucket_node(bucket, __builtin_ctz(matches));
    struct location location = pool_locate(&table->pool, key->node);
    key->chunk = location.chunk;
    key->class_id = location.class_id;
    return MIN_OF(location.chunk_size, PREFETCH_LINES * CACHE_LINE);
}

/* This is the first half of each key's lock-free read: the version is noted before the bucket.
 *
 * A prefetch that misses the TLB holds up the instructions behind it until its page walk is done.
 * Walks overlap only if the prefetches stand close together, so each kind has a loop of its own. */
void cache_prepare(const struct cache_session *handle, struct cache_key *keys, size_t count)
{
    const struct table *table = handle->session.table;
    const struct index *index = &table->index;
    assert(count <= CACHE_BATCH_MAX);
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
        uint32_t bytes = guess_item(table, &keys[at], buckets[at]);
        if (bytes) {
            items[found].first = keys[at].chunk;
            items[found].last = keys[at].chunk + bytes - 1;
            items[found++].node = pool_node(&table->pool, keys[at].node);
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
