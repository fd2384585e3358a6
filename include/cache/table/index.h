/* From a key's hash to nodes. Each shard is a table of its own with a lock for writers and a
 * version for readers, and is resized alone.
 *
 * The tables are interleaved: row r holds bucket r of every shard. A bucket's address thus needs no
 * pointer, a table grows where it is, and a reader with a stale size still reads buckets. */
#pragma once

#include <assert.h>

#include "base/spinlock.h"
#include "cache/memory/pool.h"
#include "cache/table/bucket.h"

/* Each shard has a cache line to itself. Otherwise a write to one would take its neighbours'
 * versions out of every reader's cache. */
struct shard {
    _Alignas(CACHE_LINE) struct spinlock lock;
    _Atomic uint32_t version; /* odd while a bucket or an item of the shard is changing */
    _Atomic uint32_t rows;
    _Atomic uint32_t count;
    /* The shard's block of sequence numbers, under its lock. A key stays in its shard, so its
     * numbers only rise. */
    uint64_t next_sequence, end_sequence;
};

struct index {
    struct region buckets;
    struct shard *shards;
    uint32_t shard_count; /* a power of two */
    uint32_t min_rows;
    uint32_t max_rows;
    uint64_t seed;
    const struct pool *pool;

    _Alignas(CACHE_LINE) pthread_mutex_t sizing; /* taken after a shard's lock */
    _Atomic uint32_t target_rows;                /* that a shard gets when it is resized */
    _Atomic uint32_t charged_rows;               /* no shard has more */
    _Atomic uint32_t resident_rows; /* so many can be written without many page faults */
    /* The target for which index_maintain() last began a pass, and the shards left in that pass. */
    _Atomic uint32_t pass_rows;
    uint32_t shards_left;
    _Atomic uint64_t resizes;
    _Atomic uint64_t longest_resize_ns;
};

/* A search in progress, and after index_next() the slot that it found. */
struct probe {
    struct bucket *bucket;
    uint32_t row;
    uint32_t rows;
    uint32_t visited;
    uint16_t matches;
    uint8_t slot;
    uint8_t tag;
};

/* The hash's top byte is the tag, the bits from 32 up choose the shard, and the rest the row. */
static inline uint8_t index_tag(uint64_t hash)
{
    uint8_t tag = hash >> 56;
    return tag + (tag == TAG_EMPTY);
}

static inline uint32_t index_shard_id(const struct index *index, uint64_t hash)
{
    return (hash >> 32) & (index->shard_count - 1);
}

static inline struct shard *index_shard(const struct index *index, uint64_t hash)
{
    return &index->shards[index_shard_id(index, hash)];
}

static inline uint32_t index_home_row(uint64_t hash, uint32_t rows)
{
    return (hash & UINT32_MAX) * rows >> 32;
}

static inline struct bucket *index_bucket(const struct index *index, uint32_t shard, uint32_t row)
{
    return (struct bucket *)index->buckets.base + (size_t)row * index->shard_count + shard;
}

static ALWAYS_INLINE struct bucket *index_home_bucket(const struct index *index, uint64_t hash)
{
    uint32_t row = index_home_row(hash, load_relaxed(&index_shard(index, hash)->rows));
    return index_bucket(index, index_shard_id(index, hash), row);
}

static ALWAYS_INLINE struct probe index_probe(const struct index *index, uint64_t hash)
{
    struct probe probe = {.rows = load_relaxed(&index_shard(index, hash)->rows),
                          .tag = index_tag(hash)};
    race_point();
    probe.row = index_home_row(hash, probe.rows);
    probe.bucket = index_bucket(index, index_shard_id(index, hash), probe.row);
    probe.matches = bucket_match(probe.bucket, probe.tag);
    return probe;
}

/* The next node whose tag matches, or NODE_NONE. It ends even if a writer is at work. */
static ALWAYS_INLINE node_id index_next(const struct index *index, struct probe *probe)
{
    while (!probe->matches) {
        if (likely(!bucket_was_passed(probe->bucket, probe->tag)) ||
            ++probe->visited >= probe->rows)
            return NODE_NONE;
        probe->bucket += index->shard_count;
        if (++probe->row == probe->rows) {
            probe->row = 0;
            probe->bucket -= (size_t)probe->rows * index->shard_count;
        }
        probe->matches = bucket_match(probe->bucket, probe->tag);
    }
    probe->slot = __builtin_ctz(probe->matches);
    probe->matches &= probe->matches - 1;
    race_point();
    return bucket_node(probe->bucket, probe->slot);
}

/* Acquire: pairs with shard_write_end(), so an even version comes with all that was written. */
static inline uint32_t shard_read_begin(const struct shard *shard)
{
    race_point();
    return atomic_load_explicit(&shard->version, memory_order_acquire);
}

/* The fence keeps the reads before it from moving behind the version's load, and pairs with the
 * fence in shard_write_begin(): whoever read a new byte sees a new version. */
static inline bool shard_read_holds(const _Atomic uint32_t *version, uint32_t seen)
{
    race_point();
    memory_fence(memory_order_acquire);
    return load_relaxed(version) == seen;
}

/* All that follows needs the shard's lock. */

static inline void shard_write_begin(struct shard *shard)
{
    assert(spinlock_is_held(&shard->lock) && load_relaxed(&shard->version) % 2 == 0);
    add_relaxed(&shard->version, 1);
    memory_fence(memory_order_release);
    race_point();
}

static inline void shard_write_end(struct shard *shard)
{
    assert(load_relaxed(&shard->version) % 2 == 1);
    race_point();
    atomic_store_explicit(&shard->version, load_relaxed(&shard->version) + 1, memory_order_release);
}

/* The version must be odd. */
static inline void index_replace(const struct probe *probe, node_id node)
{
    probe->bucket->nodes[probe->slot] = node;
}

bool index_find_node(const struct index *index, uint64_t hash, node_id node, struct probe *probe);
/* Resizes the shard if it is due, which ends every probe. Returns false if the shard is full and
 * memory has run out. */
bool index_make_room(struct index *index, uint64_t hash);
void index_insert(struct index *index, uint64_t hash, node_id node);
void index_erase(struct index *index, uint64_t hash, const struct probe *probe);

/* These take the locks that they need. */

bool index_init(struct index *index, const struct pool *pool, uint64_t expected_items,
                uint64_t seed);
void index_destroy(struct index *index);
/* Grows an empty index to the least size that so many entries might give it, or to the greatest. */
void index_expect(struct index *index, uint64_t entries, bool generously);
uint64_t index_entries(const struct index *index);
uint64_t index_bytes(const struct index *index);

/* Whether the target's rows are not all resident yet. */
static inline bool index_awaits_memory(const struct index *index)
{
    return load_relaxed(&index->resident_rows) < load_relaxed(&index->target_rows);
}

/* Whether the target has risen, and index_maintain() has yet to notice. */
static inline bool index_has_work(const struct index *index)
{
    return load_relaxed(&index->pass_rows) != load_relaxed(&index->target_rows);
}

/* Does a bounded slice of the work of growing or shrinking, and returns true while more is to be
 * done. It begins to shrink if `may_shrink` is set and the tables are mostly empty. One thread at a
 * time. */
bool index_maintain(struct index *index, bool may_shrink);

/* Whether index_maintain() is about to give memory back. */
bool index_is_shrinking(const struct index *index);
/* See region_restore_huge_page(). Only the thread that calls index_maintain() may call it. */
bool index_restore_huge_page(struct index *index);
