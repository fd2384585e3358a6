/* Decides how memory is divided among the classes, under any policy: a page goes from the class
 * where it earns least to one where it clearly earns more. Where no hits tell classes apart, as in
 * a cache that is only being written, it goes from idle items to fresh ones.
 *
 * This is all that the allocator and the mover know of the matter. Any thread may make any call,
 * but not under a shard's lock. */
#pragma once

#include "cache/reclaim/earnings.h"

struct division {
    struct ghosts ghosts; /* operations report misses, new keys and evictions to these */

    /* Every store that has to evict reads these, and they rarely change. */
    _Alignas(CACHE_LINE) _Atomic uint64_t updated_at; /* a tick */
    _Atomic uint64_t update_at_evicted;               /* a value of ghosts.evicted_bytes */
    _Atomic bool deserves_page[CACHE_CLASSES_MAX];
    _Atomic cache_time denied_at[CACHE_CLASSES_MAX]; /* when it last had to evict for itself */

    _Alignas(CACHE_LINE) struct spinlock lock; /* for writing those, and for all below */
    bool never_evict;
    cache_time ghosts_expired_at; /* used by division_maintain() alone, without the lock */
    uint64_t skipped_until[CACHE_CLASSES_MAX]; /* a tick */
    struct earnings earnings;
};

/* On a zeroed struct. Returns false when memory runs out. */
bool division_init(struct division *division, const struct table *table,
                   const struct cache_config *config);
void division_destroy(struct division *division);

/* Background work: keeps the figures up to date while nothing is evicted. One thread at a time. */
void division_maintain(struct division *division, struct session *session);

/* Whether a class that is full should get another's page, instead of evicting its own items. */
bool division_deserves_page(struct division *division, struct session *session,
                            const struct slab_class *class);

struct donor {
    struct slab_class *class; /* NULL if there is none */
    uint32_t fresh_ticks;     /* its items that have been idle for less should be spared */
};

/* The class that should give up the next page, among those that are not `excluded`, by id. A class
 * that should keep what it has is named only with `insist`, and only when no other is left. */
struct donor division_pick_donor(struct division *division, struct session *session,
                                 const bool *excluded, bool insist);

/* The class has given up a page, or has evicted items in trying to. */
void division_note_move(struct division *division, struct session *session,
                        struct slab_class *class);
/* The class cannot give up a page just now. It is passed over for a moment, so that stores do not
 * try it again and again. */
void division_skip(struct division *division, const struct table *table,
                   const struct slab_class *class);

/* Sets `marginal_hits` and `earnings`. */
void division_describe(struct division *division, unsigned class_id,
                       struct cache_class_stats *stats);
