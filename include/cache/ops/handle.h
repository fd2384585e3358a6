/* What stands behind the public struct cache_session: a thread's state in the table, and the parts
 * that its operations use. */
#pragma once

#include "cache/ops.h"
#include "cache/reclaim/allocator.h"

struct cache_session {
    struct session session; /* first, so that the table's list of sessions leads to the handles */
    struct allocator *allocator;
    struct crawler *crawler;
    struct ghosts *ghosts;
    struct wakeup *upkeep;
    struct tier *tier;         /* NULL without a disk tier */
    struct cache_loads *loads; /* where its operations look for values from the disk, or NULL */
    uint32_t max_value;
    uint8_t fields; /* enum item_field: those that every item gets, needed or not */
    /* For cache_take_miss(): the latest key whose read found a dead item. */
    uint64_t dead_hash;
    enum cache_miss dead_cause;
    /* A value that was read under a lock waits here for the caller. */
    _Alignas(CACHE_LINE) char scratch[CACHE_COPY_MAX];
};
