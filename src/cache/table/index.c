#include "cache/table/index.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/hash.h"
#include "cache/table/item.h"

enum {
    SHARDS_MIN = 256,
    SHARDS_MAX = 4096,
    SHARDS_HUGE = 16384, /* keeps a shard, and so the pause to resize it, small */
    SHARDS_AMPLE = 1024, /* two threads rarely want the same one; more cost a small cache slots */
    BYTES_PER_SHARD = 64 << 10,
    BYTES_PER_FURTHER_SHARD = 256 << 10,
    HUGE_LIMIT_SHIFT = 32,

    /* Loads, in sixteenths of the slots. */
    LOAD_FORCED = 15,   /* a shard grows even if its new rows are not resident */
    LOAD_MAX = 14,      /* the first shard to reach it raises the target for all */
    LOAD_CATCH_UP = 11, /* the others follow here */
    LOAD_SHRUNK = 9,
    LOAD_SPARSE = 5,

    POPULATE_BYTES = 2 << 20,
    SHRINK_SLICE_ROWS = 512,
};

static uint64_t entries_at(uint64_t rows, unsigned load)
{
    return rows * BUCKET_SLOTS * load / 16;
}

static uint32_t rows_for(const struct index *index, uint64_t entries)
{
    uint64_t rows = entries / index->shard_count * 16 / LOAD_SHRUNK / BUCKET_SLOTS + 1;
    return MIN_OF(rows, index->max_rows);
}

static size_t row_bytes(const struct index *index)
{
    return index->shard_count * sizeof(struct bucket);
}

static void charge_rows(struct index *index, uint32_t rows)
{
    struct budget *budget = index->pool->budget;
    int64_t more = (int64_t)rows - load_relaxed(&index->charged_rows);
    budget_charge(budget, more * (int64_t)row_bytes(index));
    store_relaxed(&index->charged_rows, rows);
    region_extend(&index->buckets, rows * row_bytes(index), tables_suit_huge_pages(budget));
}

static uint32_t shards_for(uint64_t limit)
{
    uint64_t wanted =
        MAX_OF(MIN_OF(limit / BYTES_PER_SHARD, SHARDS_AMPLE), limit / BYTES_PER_FURTHER_SHARD);
    uint32_t most = limit >> HUGE_LIMIT_SHIFT > 1 ? SHARDS_HUGE : SHARDS_MAX;
    uint32_t shards = SHARDS_MIN;
    while (shards < most && shards * 2 <= wanted)
        shards *= 2;
    return shards;
}

bool index_init(struct index *index, const struct pool *pool, uint64_t expected_items,
                uint64_t seed)
{
    *index = (struct index){.seed = seed, .pool = pool, .sizing = PTHREAD_MUTEX_INITIALIZER};
    uint64_t limit = load_relaxed(&pool->budget->limit);

    index->shard_count = shards_for(limit);

    size_t shard_bytes = index->shard_count * sizeof *index->shards;
    index->shards = aligned_alloc(CACHE_LINE, shard_bytes);
    /* The smallest chunk is 32 bytes, and its entry at the lowest load that growth leaves, 12. */
    if (!index->shards || !region_reserve(&index->buckets, pool->arena.size / 2)) {
        index_destroy(index);
        return false;
    }
    index->max_rows = index->buckets.size / row_bytes(index);
    index->min_rows = rows_for(index, MIN_OF(expected_items, limit / (2 * CHUNK_SIZE_MIN + 32)));
    for (uint32_t id = 0; id < index->shard_count; id++)
        index->shards[id] = (struct shard){.rows = index->min_rows};
    store_relaxed(&index->target_rows, index->min_rows);
    store_relaxed(&index->resident_rows, index->min_rows);
    budget_charge(pool->budget, shard_bytes);
    charge_rows(index, index->min_rows);
    return true;
}

void index_destroy(struct index *index)
{
    free(index->shards);
    index->shards = NULL;
    region_destroy(&index->buckets);
}

uint64_t index_entries(const struct index *index)
{
    uint64_t entries = 0;
    for (uint32_t id = 0; id < index->shard_count; id++)
        entries += load_relaxed(&index->shards[id].count);
    return entries;
}

uint64_t index_bytes(const struct index *index)
{
    return load_relaxed(&index->charged_rows) * row_bytes(index) +
           index->shard_count * sizeof *index->shards;
}

bool index_find_node(const struct index *index, uint64_t hash, node_id node, struct probe *probe)
{
    *probe = index_probe(index, hash);
    for (node_id found; (found = index_next(index, probe));)
        if (found == node)
            return true;
    return false;
}

/* The buckets lie `stride` apart, and one of them must have a free slot. */
static ALWAYS_INLINE void buckets_insert(struct bucket *first, size_t stride, uint32_t rows,
                                         uint64_t hash, node_id node)
{
    uint8_t tag = index_tag(hash);
    for (uint32_t row = index_home_row(hash, rows);; row = row + 1 == rows ? 0 : row + 1) {
        struct bucket *bucket = first + row * stride;
        unsigned empty = bucket_match(bucket, TAG_EMPTY);
        if (likely(empty)) {
            bucket->nodes[__builtin_ctz(empty)] = node;
            bucket->tags[__builtin_ctz(empty)] = tag;
            return;
        }
        uint8_t *passed = &bucket->passed[tag % BUCKET_COUNTERS];
        *passed += *passed != UINT8_MAX;
    }
}

void index_insert(struct index *index, uint64_t hash, node_id node)
{
    struct shard *shard = index_shard(index, hash);
    assert(load_relaxed(&shard->count) < load_relaxed(&shard->rows) * BUCKET_SLOTS);
    shard_write_begin(shard);
    buckets_insert(index_bucket(index, index_shard_id(index, hash), 0), index->shard_count,
                   load_relaxed(&shard->rows), hash, node);
    shard_write_end(shard);
    add_relaxed(&shard->count, 1);
}

void index_erase(struct index *index, uint64_t hash, const struct probe *probe)
{
    struct shard *shard = index_shard(index, hash);
    shard_write_begin(shard);
    probe->bucket->tags[probe->slot] = TAG_EMPTY;
    for (uint32_t left = probe->visited, row = probe->row; left; left--) {
        row = (row ? row : probe->rows) - 1;
        struct bucket *bucket = index_bucket(index, index_shard_id(index, hash), row);
        uint8_t *passed = &bucket->passed[probe->tag % BUCKET_COUNTERS];
        *passed -= *passed != UINT8_MAX;
    }
    shard_write_end(shard);
    add_relaxed(&shard->count, -1);
}

static unsigned occupied_slots(const struct bucket *bucket)
{
    return ~bucket_match(bucket, TAG_EMPTY) & BUCKET_SLOT_MASK;
}

/* Slots keep no hash, so each key is read again. Buckets and then keys are loaded ahead. */
static void copy_entries(const struct index *index, uint32_t shard_id, struct bucket *buckets,
                         uint32_t new_rows)
{
    enum {
        KEYS_AHEAD = 3,
        BUCKETS_AHEAD = 4
    };
    uint32_t rows = load_relaxed(&index->shards[shard_id].rows);
    for (uint32_t row = 0; row < rows + KEYS_AHEAD; row++) {
        if (row < rows) {
            __builtin_prefetch(
                index_bucket(index, shard_id, MIN_OF(row + BUCKETS_AHEAD, rows - 1)));
            const struct bucket *ahead = index_bucket(index, shard_id, row);
            for (unsigned slots = occupied_slots(ahead); slots; slots &= slots - 1)
                __builtin_prefetch(
                    item_key(pool_chunk(index->pool, ahead->nodes[__builtin_ctz(slots)])));
        }
        if (row < KEYS_AHEAD)
            continue;
        const struct bucket *bucket = index_bucket(index, shard_id, row - KEYS_AHEAD);
        for (unsigned slots = occupied_slots(bucket); slots; slots &= slots - 1) {
            node_id node = bucket->nodes[__builtin_ctz(slots)];
            const char *chunk = pool_chunk(index->pool, node);
            size_t length = ((const struct item *)chunk)->key_length;
            buckets_insert(buckets, 1, new_rows, hash_bytes(item_key(chunk), length, index->seed),
                           node);
        }
    }
}

/* The new table is built aside, so readers are disturbed only while it is copied in. */
static void resize_shard(struct index *index, uint32_t shard_id, uint32_t rows)
{
    int64_t start = clock_precise();
    struct bucket *buckets = aligned_alloc(CACHE_LINE, rows * sizeof *buckets);
    if (!buckets)
        return;
    memset(buckets, 0, rows * sizeof *buckets);
    copy_entries(index, shard_id, buckets, rows);

    struct shard *shard = &index->shards[shard_id];
    shard_write_begin(shard);
    for (uint32_t row = 0; row < rows; row++) {
        *index_bucket(index, shard_id, row) = buckets[row];
        race_point();
    }
    store_relaxed(&shard->rows, rows);
    shard_write_end(shard);
    free(buckets);

    atomic_fetch_add_explicit(&index->resizes, 1, memory_order_relaxed);
    raise_relaxed(&index->longest_resize_ns, clock_precise() - start);
}

/* Unused slots displace items, so the steps shrink as the index's part of the limit grows. */
static uint32_t growth_step(const struct index *index, uint32_t rows)
{
    uint64_t parts = load_relaxed(&index->pool->budget->limit) / (rows * row_bytes(index));
    return parts >= 128 ? rows : rows / (parts >= 16 ? 4 : 10) + 1;
}

/* Raises the target until it holds a shard with so many entries. */
static uint32_t target_for(struct index *index, uint32_t entries)
{
    pthread_mutex_lock(&index->sizing);
    uint32_t rows = load_relaxed(&index->target_rows);
    while (entries >= entries_at(rows, LOAD_MAX) && rows < index->max_rows)
        rows = MIN_OF(rows + growth_step(index, rows), index->max_rows);
    store_relaxed(&index->target_rows, rows);
    if (rows > load_relaxed(&index->charged_rows))
        charge_rows(index, rows);
    uint32_t resident = load_relaxed(&index->resident_rows);
    if (rows > resident && (rows - resident) * row_bytes(index) <= POPULATE_BYTES)
        store_relaxed(&index->resident_rows, rows);
    pthread_mutex_unlock(&index->sizing);
    return rows;
}

bool index_make_room(struct index *index, uint64_t hash)
{
    const struct shard *shard = index_shard(index, hash);
    uint32_t count = load_relaxed(&shard->count);
    uint32_t rows = load_relaxed(&shard->rows);
    bool behind = rows < load_relaxed(&index->target_rows);
    unsigned load = !behind ? LOAD_MAX : index_awaits_memory(index) ? LOAD_FORCED : LOAD_CATCH_UP;
    if (likely(count < entries_at(rows, load)))
        return true;
    uint32_t target = target_for(index, count);
    if (target > rows && (!index_awaits_memory(index) || count >= entries_at(rows, LOAD_FORCED)))
        resize_shard(index, index_shard_id(index, hash), target);
    return count < load_relaxed(&shard->rows) * BUCKET_SLOTS;
}

bool index_populate(struct index *index)
{
    if (!index_awaits_memory(index))
        return false;
    uint32_t from = load_relaxed(&index->resident_rows);
    uint32_t to =
        MIN_OF(from + POPULATE_BYTES / row_bytes(index), load_relaxed(&index->target_rows));
    region_populate(&index->buckets, from * row_bytes(index), to * row_bytes(index));
    pthread_mutex_lock(&index->sizing);
    store_relaxed(&index->resident_rows, MAX_OF(to, load_relaxed(&index->resident_rows)));
    pthread_mutex_unlock(&index->sizing);
    return true;
}

static void start_shrinking(struct index *index)
{
    uint64_t entries = index_entries(index);
    uint32_t wanted = MAX_OF(rows_for(index, entries), index->min_rows);
    pthread_mutex_lock(&index->sizing);
    uint32_t rows = load_relaxed(&index->charged_rows);
    /* Small shards differ so much in size that the fullest would undo a small gain at once. */
    if (entries < entries_at((uint64_t)rows * index->shard_count, LOAD_SPARSE) &&
        wanted + 3 < rows) {
        store_relaxed(&index->target_rows, wanted);
        index->shards_to_shrink = index->shard_count;
    }
    pthread_mutex_unlock(&index->sizing);
}

/* The target has only risen since the pass began, so no shard has more rows than that. */
static void release_rows(struct index *index)
{
    pthread_mutex_lock(&index->sizing);
    uint32_t rows = load_relaxed(&index->target_rows);
    region_discard(&index->buckets, rows * row_bytes(index), index->buckets.frontier);
    store_relaxed(&index->resident_rows, MIN_OF(rows, load_relaxed(&index->resident_rows)));
    charge_rows(index, rows);
    pthread_mutex_unlock(&index->sizing);
}

bool index_shrink(struct index *index, bool may_start)
{
    if (may_start && !index->shards_to_shrink)
        start_shrinking(index);
    for (uint32_t work = 0; index->shards_to_shrink && work < SHRINK_SLICE_ROWS;) {
        uint32_t id = index->shards_to_shrink - 1;
        struct shard *shard = &index->shards[id];
        spinlock_lock(&shard->lock);
        uint32_t target = target_for(index, load_relaxed(&shard->count));
        work += load_relaxed(&shard->rows);
        if (load_relaxed(&shard->rows) > target)
            resize_shard(index, id, target);
        bool done = load_relaxed(&shard->rows) <= target;
        spinlock_unlock(&shard->lock);
        if (!done)
            return false; /* out of memory: try again later */
        if (!--index->shards_to_shrink)
            release_rows(index);
    }
    return index->shards_to_shrink;
}
