#include "cache/table/index.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/hash.h"
#include "cache/table/item.h"

enum {
    SHARDS_MIN = 256,
    SHARDS_AMPLE = 1024,  /* two threads rarely want the same one; more cost a small cache slots */
    SHARDS_CACHED = 4096, /* so many stay in a core's own cache */
    SHARDS_MAX = 65536,
    BYTES_PER_SHARD = 64 << 10,
    BYTES_PER_FURTHER_SHARD = 256 << 10,
    BYTES_PER_SHARD_MAX = 512 << 10, /* keeps a shard, and so the time to resize it, small */

    /* Loads, in 256ths of the slots. */
    LOAD_FORCED = 248, /* a shard grows even if its new rows are not resident */
    LOAD_LAST = 244,   /* a store grows the last shard here; see load_to_follow_at() */
    LOAD_MAX = 224,    /* the first shard to reach it raises the target for all */
    LOAD_SHRUNK = 144,
    LOAD_SPARSE = 80,

    /* The work of one call of index_maintain(). */
    SLICE_BYTES = 2 << 20,
    SLICE_ROWS = 256,
};

static uint64_t entries_at(uint64_t rows, unsigned load)
{
    return rows * BUCKET_SLOTS * load / 256;
}

static uint32_t rows_for(const struct index *index, uint64_t entries)
{
    uint64_t rows = entries / index->shard_count * 256 / LOAD_SHRUNK / BUCKET_SLOTS + 1;
    return MIN_OF(rows, index->max_rows);
}

static size_t row_bytes(const struct index *index)
{
    return index->shard_count * sizeof(struct bucket);
}

static uint32_t slice_rows(const struct index *index)
{
    return MAX_OF(SLICE_BYTES / row_bytes(index), 1);
}

static void charge_rows(struct index *index, uint32_t rows)
{
    struct budget *budget = index->pool->budget;
    int64_t more = (int64_t)rows - load_relaxed(&index->charged_rows);
    budget_charge(budget, more * (int64_t)row_bytes(index));
    store_relaxed(&index->charged_rows, rows);
}

static bool make_rows_writable(struct index *index, uint32_t rows)
{
    return region_extend(&index->buckets, rows * row_bytes(index),
                         tables_suit_huge_pages(index->pool->budget));
}

static uint32_t shards_for(uint64_t limit)
{
    uint64_t wanted =
        MAX_OF(MIN_OF(limit / BYTES_PER_SHARD, SHARDS_AMPLE), limit / BYTES_PER_FURTHER_SHARD);
    wanted = MAX_OF(MIN_OF(wanted, SHARDS_CACHED), limit / BYTES_PER_SHARD_MAX);
    uint32_t shards = SHARDS_MIN;
    while (shards < SHARDS_MAX && shards * 2 <= wanted)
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
    /* An entry takes 12 bytes at the lowest load that growth leaves. With the smallest chunk and
     * its node, that is under a quarter of the item. */
    if (!index->shards || !region_reserve(&index->buckets, pool->arena.size / 4, 0)) {
        index_destroy(index);
        return false;
    }
    index->max_rows = index->buckets.size / row_bytes(index);
    index->min_rows = rows_for(index, MIN_OF(expected_items, limit / (2 * CHUNK_SIZE_MIN + 32)));
    if (!make_rows_writable(index, index->min_rows)) {
        index_destroy(index);
        return false;
    }
    for (uint32_t id = 0; id < index->shard_count; id++)
        index->shards[id] = (struct shard){.rows = index->min_rows};
    store_relaxed(&index->target_rows, index->min_rows);
    store_relaxed(&index->resident_rows, index->min_rows);
    store_relaxed(&index->pass_rows, index->min_rows);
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
    if (!make_rows_writable(index, rows))
        rows = load_relaxed(&index->target_rows);
    store_relaxed(&index->target_rows, rows);
    if (rows > load_relaxed(&index->charged_rows))
        charge_rows(index, rows);
    uint32_t resident = load_relaxed(&index->resident_rows);
    if (rows > resident && (rows - resident) * row_bytes(index) <= SLICE_BYTES)
        store_relaxed(&index->resident_rows, rows);
    pthread_mutex_unlock(&index->sizing);
    return rows;
}

/* The entries of a shard that lies so many standard deviations above the mean. */
static uint64_t full_shard(const struct index *index, uint64_t entries, unsigned deviations)
{
    uint64_t mean = entries / index->shard_count, deviation = 0;
    while ((deviation + 1) * (deviation + 1) <= mean)
        deviation++;
    return mean + deviations * deviation;
}

/* The fullest shard sets the size. It lies two to four standard deviations above the mean. */
void index_expect(struct index *index, uint64_t entries, bool generously)
{
    uint32_t rows = target_for(index, full_shard(index, entries, generously ? 4 : 2));
    for (uint32_t id = 0; id < index->shard_count; id++) {
        assert(!load_relaxed(&index->shards[id].count));
        store_relaxed(&index->shards[id].rows, rows);
    }
    /* A page that is first read and then written would cost two faults. */
    region_populate(&index->buckets, 0, rows * row_bytes(index));
    store_relaxed(&index->resident_rows, rows);
}

/* Keys are spread evenly, so all shards fill up at about the same time. If all grew at the same
 * load, one batch of stores would rehash the whole index. Instead each has its own, and the work is
 * spread over the next tenth of the index's growth. Usually the background thread gets to a shard
 * first. */
static unsigned load_to_follow_at(const struct index *index, uint32_t shard_id)
{
    if (index_awaits_memory(index))
        return LOAD_FORCED;
    return LOAD_MAX + (LOAD_LAST - LOAD_MAX) * (uint64_t)(shard_id + 1) / index->shard_count;
}

bool index_make_room(struct index *index, uint64_t hash)
{
    const struct shard *shard = index_shard(index, hash);
    uint32_t count = load_relaxed(&shard->count);
    uint32_t rows = load_relaxed(&shard->rows);
    if (likely(count < entries_at(rows, LOAD_MAX)))
        return true;
    uint32_t target = load_relaxed(&index->target_rows);
    if (count >= entries_at(target, LOAD_MAX))
        target = target_for(index, count);
    uint32_t id = index_shard_id(index, hash);
    if (target > rows && count >= entries_at(rows, load_to_follow_at(index, id)))
        resize_shard(index, id, target_for(index, count));
    return count < load_relaxed(&shard->rows) * BUCKET_SLOTS;
}

/* Makes some more of the target's rows resident, so that no shard's lock is held for their page
 * faults. */
static void populate_rows(struct index *index)
{
    uint32_t from = load_relaxed(&index->resident_rows);
    uint32_t to = MIN_OF(from + slice_rows(index), load_relaxed(&index->target_rows));
    region_populate(&index->buckets, from * row_bytes(index), to * row_bytes(index));
    pthread_mutex_lock(&index->sizing);
    store_relaxed(&index->resident_rows, MAX_OF(to, load_relaxed(&index->resident_rows)));
    pthread_mutex_unlock(&index->sizing);
}

/* Returns true if it has lowered it. */
static bool lower_target(struct index *index)
{
    uint64_t entries = index_entries(index);
    uint32_t wanted = MAX_OF(rows_for(index, entries), index->min_rows);
    /* Small shards differ so much in size that under churn one would soon raise it again. */
    uint64_t fullest = full_shard(index, entries, 7);
    while (entries_at(wanted, LOAD_MAX) <= fullest)
        wanted++;
    pthread_mutex_lock(&index->sizing);
    uint32_t rows = load_relaxed(&index->charged_rows);
    bool sparse =
        entries < entries_at((uint64_t)rows * index->shard_count, LOAD_SPARSE) && wanted + 3 < rows;
    if (sparse)
        store_relaxed(&index->target_rows, wanted);
    pthread_mutex_unlock(&index->sizing);
    return sparse;
}

/* Nearly all of a resize is spent waiting for the keys to come from memory. That needs no lock, so
 * it is done first. */
static void load_keys(const struct index *index, uint32_t shard_id)
{
    for (uint32_t row = 0, rows = load_relaxed(&index->shards[shard_id].rows); row < rows; row++) {
        __builtin_prefetch(index_bucket(index, shard_id, MIN_OF(row + 4, rows - 1)));
        const struct bucket *bucket = index_bucket(index, shard_id, row);
        for (unsigned slots = occupied_slots(bucket); slots; slots &= slots - 1)
            __builtin_prefetch(
                item_key(pool_chunk(index->pool, bucket_node(bucket, __builtin_ctz(slots)))));
    }
}

/* Brings some more shards to the target, from the first on: those are the first that a store would
 * have to resize. Returns false if memory has run out. */
static bool resize_shards(struct index *index)
{
    for (uint32_t work = 0; index->shards_left && work < SLICE_ROWS; index->shards_left--, work++) {
        uint32_t id = index->shard_count - index->shards_left;
        struct shard *shard = &index->shards[id];
        if (load_relaxed(&shard->rows) != load_relaxed(&index->target_rows))
            load_keys(index, id);
        spinlock_lock(&shard->lock);
        uint32_t target = target_for(index, load_relaxed(&shard->count));
        uint32_t rows = load_relaxed(&shard->rows);
        bool due = rows > target || (rows < target && !index_awaits_memory(index));
        if (due) {
            resize_shard(index, id, target);
            work += rows;
        }
        bool failed = due && load_relaxed(&shard->rows) != target;
        spinlock_unlock(&shard->lock);
        if (failed)
            return false;
    }
    return true;
}

/* A row must not be given back while some shard still uses it. This is called only after a whole
 * pass, which has brought every shard down to the target. The target may have risen since, but
 * never fallen, because that starts a new pass. */
static bool release_rows(struct index *index)
{
    pthread_mutex_lock(&index->sizing);
    uint32_t charged = load_relaxed(&index->charged_rows),
             target = load_relaxed(&index->target_rows);
    uint32_t rows = MAX_OF(target, charged - MIN_OF(charged, slice_rows(index)));
    if (rows < charged) {
        region_discard(&index->buckets, rows * row_bytes(index), index->buckets.writable);
        store_relaxed(&index->resident_rows, MIN_OF(rows, load_relaxed(&index->resident_rows)));
        charge_rows(index, rows);
    }
    pthread_mutex_unlock(&index->sizing);
    return rows < charged;
}

bool index_restore_huge_page(struct index *index)
{
    return region_restore_huge_page(&index->buckets,
                                    load_relaxed(&index->resident_rows) * row_bytes(index));
}

bool index_maintain(struct index *index, bool may_shrink)
{
    if (index_awaits_memory(index)) {
        populate_rows(index);
        return true;
    }
    bool lowered = may_shrink && !index_is_shrinking(index) && lower_target(index);
    if (lowered || index_has_work(index)) {
        store_relaxed(&index->pass_rows, load_relaxed(&index->target_rows));
        index->shards_left = index->shard_count;
    }
    return index->shards_left ? resize_shards(index) : release_rows(index);
}

bool index_is_shrinking(const struct index *index)
{
    return load_relaxed(&index->target_rows) < load_relaxed(&index->charged_rows);
}
