/* Finds a chunk for a store, also in a full cache. It tries the ways of getting memory in order,
 * those first that cost the fewest live items; doc/design.md lists them. The caller holds no
 * shard's lock. */
#pragma once

#include "cache/reclaim/mover.h"

struct allocator {
    struct mover *mover;
    struct division *division;
    struct crawler *crawler;
    const struct evictor *evictor;
    struct wakeup *upkeep; /* which refills the reserve */
    bool never_evict;
    bool importing; /* no item may be removed or moved, so only free memory is taken */

    /* Held while a value is copied into a body that takes much of the cache. Two such bodies, each
     * half built, could hold all the memory between them, and neither could ever be finished. */
    _Alignas(CACHE_LINE) pthread_mutex_t huge_value_lock;
};

/* Returns a free chunk for an item, or NODE_NONE under never_evict or while transfers pin the
 * memory. `own_pins` is how much of that the caller itself has pinned, or has taken for the same
 * store. */
node_id allocator_take_chunk(struct allocator *allocator, struct session *session,
                             struct slab_class *class, int64_t own_pins);

/* The same for the next piece of a body that lacks `missing` bytes, for an item of a large class.
 */
piece_id allocator_take_piece(struct allocator *allocator, struct session *session,
                              struct slab_class *class, uint32_t missing, int64_t own_pins);

/* The room in the budget that upkeep keeps ready for the classes that are gaining pages. */
int64_t allocator_reserve(const struct allocator *allocator, const struct table *table);
