/* Remembers a sample of the keys that each class has evicted, to learn what keeping them would have
 * earned. A miss on such a *ghost* would have been a hit if its class had had more memory.
 *
 * A ghost stands for its item for as long as that would have lived: it goes when its key is missed,
 * stored or deleted, when its expiry time comes, or when another ghost takes its slot. A ghost is
 * *near* if its class has evicted little since, so that a few more pages would have kept its item.
 *
 * A miss reads one slot without a lock. Only adding or removing a ghost takes the lock, and the
 * sample is so thin that this happens a few thousand times while the whole cache is replaced. */
#pragma once

#include "base/region.h"
#include "cache/table/table.h"

enum ghost_range {
    GHOSTS_NEAR,
    GHOSTS_ALL, /* the near ones too */
    GHOST_RANGES
};

enum {
    GHOST_SAMPLE_ALL = 1 << 16,
    GHOST_FINGERPRINT_BITS = 20,
};

/* Positions count the bytes that the class has evicted, in units of ghosts.unit. The near ghosts
 * are those of the last two *generations*, so that their number is known without a search. */
struct class_ghosts {
    uint64_t evicted_bytes; /* estimated from the sample */
    uint32_t item_bytes;
    uint16_t generation_length;
    uint16_t generation_starts[2]; /* of the current one, and of the one before */
    uint16_t reach;                /* a ghost deeper than this could not have been kept */
    uint32_t generation_counts[2];
    uint32_t count;
    uint32_t hits[GHOST_RANGES]; /* since the last report */
};

struct ghosts {
    /* Read by every miss, new key and eviction; rarely written. */
    _Atomic uint64_t *slots;
    _Atomic uint32_t slot_count; /* 0 until ghosts_fit() */
    const struct timeline *time;
    _Atomic uint32_t sampling[CACHE_CLASSES_MAX]; /* so many in GHOST_SAMPLE_ALL become ghosts */

    _Alignas(CACHE_LINE) _Atomic uint64_t evicted_bytes; /* by all classes */

    _Alignas(CACHE_LINE) struct spinlock lock; /* for writing slots, and for all below */
    struct region region; /* of the slots, with room for as many as any limit has */
    uint64_t unit;
    bool any_expire;
    struct class_ghosts classes[CACHE_CLASSES_MAX];
};

struct ghost_report {
    uint32_t count[GHOST_RANGES];
    uint32_t hits[GHOST_RANGES]; /* since the last report */
};

/* On a zeroed struct. Returns false when memory runs out. */
bool ghosts_init(struct ghosts *ghosts, const struct table *table);
void ghosts_destroy(struct ghosts *ghosts);

/* Sizes the table for the budget's limit, and forgets all ghosts if that has changed. Until the
 * first call there are none, and the table is neither touched nor charged. One thread at a time. */
void ghosts_fit(struct ghosts *ghosts, struct budget *budget);

static inline uint64_t ghosts_bytes(const struct ghosts *ghosts)
{
    return load_relaxed(&ghosts->slot_count) * sizeof *ghosts->slots;
}

/* Tells the size of a class and of its items, and what share of its victims to remember. */
void ghosts_tune(struct ghosts *ghosts, unsigned class_id, uint64_t class_bytes,
                 uint32_t item_bytes, double share, uint64_t limit);
struct ghost_report ghosts_report(struct ghosts *ghosts, unsigned class_id);
/* Drops the ghosts whose items would have expired. It reads the whole table, if any can expire. */
void ghosts_expire(struct ghosts *ghosts);

/* For a victim that ghosts_samples() has picked. */
void ghosts_add(struct ghosts *ghosts, unsigned class_id, uint64_t hash, cache_time expires);
/* The slow path of the calls below: removes the key's ghost, if it has one. */
__attribute__((cold)) void ghosts_remove(struct ghosts *ghosts, uint64_t hash, bool missed);

/* The hash's low 16 bits decide whether a key is sampled, the next 16 choose its slot, and the top
 * ones are its fingerprint. */
static ALWAYS_INLINE bool ghosts_samples(const struct ghosts *ghosts, unsigned class_id,
                                         uint64_t hash)
{
    return (uint16_t)hash < load_relaxed(&ghosts->sampling[class_id]);
}

static ALWAYS_INLINE _Atomic uint64_t *ghosts_slot(const struct ghosts *ghosts, uint64_t hash)
{
    return &ghosts->slots[(hash & UINT32_MAX) * load_relaxed(&ghosts->slot_count) >> 32];
}

static ALWAYS_INLINE bool ghosts_may_have(const struct ghosts *ghosts, uint64_t hash)
{
    return !((load_relaxed(ghosts_slot(ghosts, hash)) ^ hash) >> (64 - GHOST_FINGERPRINT_BITS));
}

static ALWAYS_INLINE void ghosts_note_miss(struct ghosts *ghosts, uint64_t hash)
{
    if (unlikely(ghosts_may_have(ghosts, hash)))
        ghosts_remove(ghosts, hash, true);
}

/* A key that is not in the cache was deleted. */
static inline void ghosts_note_delete(struct ghosts *ghosts, uint64_t hash)
{
    if (unlikely(ghosts_may_have(ghosts, hash)))
        ghosts_remove(ghosts, hash, false);
}

/* A key that was not in the cache is stored in this class. */
static ALWAYS_INLINE void ghosts_note_store(struct ghosts *ghosts, unsigned class_id, uint64_t hash)
{
    if (unlikely(ghosts_samples(ghosts, class_id, hash)))
        ghosts_remove(ghosts, hash, false);
}
