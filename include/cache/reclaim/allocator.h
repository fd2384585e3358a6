/* Finds a chunk for a store, also in a full cache. It tries the ways of getting memory in order,
 * those first that cost the fewest live items; doc/design.md lists them. The caller holds no
 * shard's lock. */
#pragma once

#include "cache/reclaim/mover.h"

struct allocator {
    struct mover *mover;
    struct ages *ages;
    struct crawler *crawler;
    const struct evictor *evictor;
    struct wakeup *upkeep; /* which refills the reserve */
    bool never_evict;

    /* Held while a chain is built that takes much of the cache. Two such chains, each half built,
     * could hold all the memory between them, and neither could ever be finished. */
    _Alignas(CACHE_LINE) pthread_mutex_t large_chain_lock;
};

/* Returns a free chunk, or NODE_NONE under never_evict or while transfers pin the memory. `own_pin`
 * is the size of a value that the caller has pinned in order to replace it. */
node_id allocator_take_chunk(struct allocator *allocator, struct session *session,
                             struct slab_class *class, int64_t own_pin);

/* The same for the links of an item of `size` bytes, joined into a chain. Returns its head. */
node_id allocator_take_chain(struct allocator *allocator, struct session *session, uint32_t size,
                             int64_t own_pin);

/* The room in the budget that upkeep keeps ready for the classes that are gaining pages. */
int64_t allocator_reserve(const struct allocator *allocator, const struct table *table);
