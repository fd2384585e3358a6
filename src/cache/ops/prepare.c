/* Hashes a batch of keys, and starts to load their buckets and items, so that the cache misses
 * overlap. */
#include "base/hash.h"
#include "cache/ops/handle.h"
#include "cache/table/body.h"
#include "cache/table/item.h"

enum {
    PREFETCH_LINES = 3,
};

void cache_key_init(const struct cache_session *handle, struct cache_key *key, const char *bytes,
                    size_t length)
{
    uint64_t hash = hash_bytes(bytes, length, handle->session.table->index.seed);
    *key = (struct cache_key){.bytes = bytes, .length = length, .hash = hash};
}

/* Positions in a batch. Adding to it has no branch: which keys are found is random, and a
 * mispredicted branch would throw away the loads that are under way behind it. */
struct selection {
    size_t count;
    uint8_t at[CACHE_BATCH_MAX + 1];
};

static ALWAYS_INLINE void select_if(struct selection *selection, size_t at, bool condition)
{
    selection->at[selection->count] = (uint8_t)at;
    selection->count += condition;
}

/* Guesses that the key's item is the bucket's first with its tag. */
static ALWAYS_INLINE bool guess_node(struct cache_key *key, const struct bucket *bucket)
{
    unsigned matches = bucket_match(bucket, index_tag(key->hash));
    node_id node = bucket_node(bucket, __builtin_ctz(matches | 1 << (BUCKET_SLOTS - 1)));
    key->node = node & -(node_id)(matches != 0);
    return matches;
}

/* Returns the greatest class among them. */
static ALWAYS_INLINE unsigned load_items(const struct pool *pool, struct cache_key *keys,
                                         const struct selection *found)
{
    const char *ends[CACHE_BATCH_MAX];
    unsigned last_class = 0;
    for (size_t step = 0; step < found->count; step++)
        __builtin_prefetch(&pool->items.locations[keys[found->at[step]].node / GROUP_NODES]);
    for (size_t step = 0; step < found->count; step++) {
        const struct node_header *node = pool_node(pool, keys[found->at[step]].node);
        __builtin_prefetch(node);
        __builtin_prefetch(node + 1); /* the policy's part, which may lie on the next line */
    }
    for (size_t step = 0; step < found->count; step++) {
        struct cache_key *key = &keys[found->at[step]];
        struct location location = pool_locate(pool, key->node);
        key->chunk = location.chunk;
        key->class_id = location.class_id;
        last_class = MAX_OF(last_class, location.class_id);
        ends[step] = location.chunk + MIN_OF(location.chunk_size, PREFETCH_LINES * CACHE_LINE) - 1;
    }
    for (size_t step = 0; step < found->count; step++)
        __builtin_prefetch(keys[found->at[step]].chunk);
    for (size_t step = 0; step < found->count; step++) {
        const char *chunk = keys[found->at[step]].chunk;
        __builtin_prefetch(chunk + (ends[step] - chunk) / 2);
        __builtin_prefetch(ends[step]);
    }
    return last_class;
}

static __attribute__((noinline)) void load_bodies(const struct table *table,
                                                  const struct cache_key *keys, size_t count)
{
    piece_id bodies[CACHE_BATCH_MAX];
    size_t found = 0;
    for (const struct cache_key *key = keys; key < keys + count; key++) {
        if (!key->node || key->class_id <= table->slabs.last_small)
            continue;
        struct item item = item_peek(key->chunk);
        bodies[found++] = item_body(&item, key->chunk).first;
        for (size_t at = PREFETCH_LINES * CACHE_LINE; at < HEAD_SIZE; at += CACHE_LINE)
            __builtin_prefetch(key->chunk + at);
    }
    body_prefetch(&table->pool, bodies, found);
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
    bool has_next[CACHE_BATCH_MAX];
    for (size_t at = 0; at < count; at++) {
        keys[at].hash = hash_bytes(keys[at].bytes, keys[at].length, index->seed);
        __builtin_prefetch(index_shard(index, keys[at].hash));
    }
    for (size_t at = 0; at < count; at++) {
        const struct shard *shard = index_shard(index, keys[at].hash);
        keys[at].version = shard_read_begin(shard);
        uint32_t rows = load_relaxed(&shard->rows), row = index_home_row(keys[at].hash, rows);
        buckets[at] = index_bucket(index, index_shard_id(index, keys[at].hash), row);
        has_next[at] = row + 1 < rows;
    }
    for (size_t at = 0; at < count; at++)
        __builtin_prefetch(buckets[at]);

    struct selection found, further, writes;
    found.count = further.count = writes.count = 0;
    for (size_t at = 0; at < count; at++) {
        bool guessed = guess_node(&keys[at], buckets[at]);
        /* The entry may have passed this bucket, and a new one will if it is full. */
        bool passes = bucket_was_passed(buckets[at], index_tag(keys[at].hash));
        passes |= keys[at].writes & !bucket_match(buckets[at], TAG_EMPTY);
        select_if(&found, at, guessed);
        select_if(&further, at, !guessed & passes & has_next[at]);
        select_if(&writes, at, keys[at].writes);
    }
    for (size_t step = 0; step < further.count; step++)
        __builtin_prefetch(buckets[further.at[step]] + index->shard_count);
    unsigned last_class = load_items(&table->pool, keys, &found);

    found.count = 0;
    for (size_t step = 0; step < further.count; step++) {
        size_t at = further.at[step];
        select_if(&found, at, guess_node(&keys[at], buckets[at] + index->shard_count));
    }
    unsigned further_class = load_items(&table->pool, keys, &found);
    if (unlikely(MAX_OF(last_class, further_class) > table->slabs.last_small))
        load_bodies(table, keys, count);

    /* Another core may share these lines. Owning them now saves each store that wait. */
    for (size_t step = 0; step < writes.count; step++) {
        const struct cache_key *key = &keys[writes.at[step]];
        prefetch_for_write(index_shard(index, key->hash));
        prefetch_for_write(key->node ? (const void *)key->chunk : buckets[writes.at[step]]);
    }
}
