/* Measures what memory earns in each class: how often a byte more would be hit, or a byte that it
 * would lose. The evidence is the same under every policy:
 *
 *   - A class that evicts has ghosts, and misses on those are the hits that it lacks memory for.
 *   - A class that does not evict has none, so its idlest items are watched instead.
 *
 * Time is counted in reads of the whole cache, not in seconds. So the figures keep up at any rate
 * of requests, and neither a quiet night nor a burst of writes makes them fade.
 *
 * The caller keeps other threads out. */
#pragma once

#include "cache/reclaim/ages.h"
#include "cache/reclaim/ghosts.h"
#include "cache/reclaim/rate.h"

enum {
    EARNINGS_INDEX_BYTES = 7 /* for an item, in an index of average load */
};

struct class_earnings {
    struct class_age age;
    struct rate rates[GHOST_RANGES]; /* hits of an item at the margin, for each read of the cache */
    uint64_t bytes;
    uint64_t items;
    double item_bytes;   /* with its node and its slot in the index */
    double hit_value;    /* what one hit counts for */
    double evictions;    /* lately */
    double silent_reads; /* of the cache, since the class last had a hit, */
    double silent_turns; /* and how often the cache was refilled meanwhile */

    /* As they were at the last update. */
    uint64_t seen_hits, seen_stores, seen_evictions;
    uint32_t seen_ghosts[GHOST_RANGES];
};

/* The owner sets the first two members; the rest starts at zero. */
struct earnings {
    struct ghosts *ghosts;
    enum cache_favour favour;
    uint64_t seen_misses;
    struct rate miss_ratio; /* of the whole cache */
    struct class_earnings classes[CACHE_CLASSES_MAX];
};

/* What a hit on an item of this size counts for. */
double earnings_hit_value(enum cache_favour favour, double item_size);

/* Takes in all that has happened since the last call. */
void earnings_update(struct earnings *earnings, struct session *session);
/* Takes in only that a class's size has changed. */
void earnings_resize(struct earnings *earnings, const struct table *table,
                     const struct slab_class *class);

/* What a byte at the class's margin earns for each read of the cache. A lower bound above 0 shows
 * that the class has had hits there. */
struct bounds earnings_of(const struct class_earnings *class);
/* The most that it can be earning just now: less than the above, if it has fallen silent. */
double earnings_ceiling(const struct class_earnings *class);
