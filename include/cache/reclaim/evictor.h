/* Takes victims from a class's policy, and removes their items. */
#pragma once

#include "cache/reclaim/ghosts.h"
#include "cache/table/session.h"

struct entry;
struct tier;

struct evictor {
    struct ghosts *ghosts;
    struct tier *tier;      /* takes the victims' values; NULL without a disk tier */
    _Atomic bool reporting; /* whether to call on_eviction; all three are as in cache.h */
    cache_visitor *on_eviction;
    void *context;
};

/* Reports a live item that is about to be lost, under its shard's lock. */
void evictor_report(const struct evictor *evictor, const struct table *table,
                    const struct entry *entry);

/* Whether the disk tier is so far behind that eviction which can wait should do so. Otherwise a
 * lowered limit would only move the values into write buffers. */
bool evictor_is_held_up(const struct evictor *evictor);

/* Frees up to `wanted` victims, or one of a large class, into the session's magazines, and returns
 * how many victims those were. A victim that is pinned, or has been idle for fewer than `min_idle`
 * ticks, goes back to the policy. The caller holds no shard's lock. */
size_t evictor_run(const struct evictor *evictor, struct session *session, struct slab_class *class,
                   size_t wanted, uint32_t min_idle);
