/* Values that have been read from the disk for one client, and how operations get at them. */
#pragma once

#include "cache/ops/draft.h"
#include "cache/ops/writer.h"
#include "cache/reclaim/tier.h"

struct load {
    struct disk_read read; /* first, so that a finished read leads to its load */
    TAILQ_ENTRY(load) in_loads;
    struct cache_loads *owner; /* NULL: no one waits for it any more */
    /* The item when the read was asked for. */
    uint64_t hash;
    uint64_t sequence;
    bool finished;
    bool checked;
    bool intact;
};

TAILQ_HEAD(load_list, load);

struct cache_loads {
    struct cache_port *port;
    struct load_list list;    /* in the order in which they will be used */
    struct load_list earlier; /* from before cache_loads_begin(), and not named again so far */
    struct load *used;        /* by the operation that is running */
    struct load *unchecked;   /* the first in `list` that cache_loads_enter() has not checked */
    unsigned count;
    unsigned unfinished;
    uint64_t bytes;
    uint64_t ticket;             /* of a write that it waits for, or 0 */
    enum disk_pressure waits_at; /* it waits while the pressure is so high; or DISK_PRESSURE_NONE */
};

/* Takes in a read that has finished. Returns true if its owner has all its reads now. */
bool loads_finish_read(struct tier *tier, struct load *load);

/* The slow path of loads_have_value(). */
bool loads_have_value_of_stub(struct writer *writer);

/* Returns false if the key's item is a stub whose value has yet to be loaded. If that was tried and
 * has failed, it removes the item and returns true. */
static inline bool loads_have_value(struct writer *writer)
{
    return likely(!writer->entry.node || !item_is_stub(writer->entry.item)) ||
           loads_have_value_of_stub(writer);
}

/* The value of the key's stub, if loads_have_value() was true and the lock has been held since. It
 * is valid until cache_loads_leave(). */
struct part loads_take_value(const struct writer *writer);
