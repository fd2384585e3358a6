/* Frees the nodes of pages that a class has given up. A policy that deletes lazily still has them
 * in its queue, and drops them only when a sweep comes by. A class that has stopped evicting never
 * sweeps, so the purger has the policy go through its queue for that purpose alone. */
#pragma once

#include "cache/table/session.h"

/* Zero is a valid start. It belongs to one thread. */
struct purger {
    struct class_purge {
        uint64_t steps_left;  /* of the purge under way */
        uint64_t pages_moved; /* the class's CACHE_SLABS_MOVED when a purge was last due */
    } classes[CACHE_CLASSES_MAX];
};

/* Does a bounded slice for one class, and returns true while more is waiting. `new_second` is set
 * about once a second. */
bool purger_run(struct purger *purger, struct table *table, struct slab_class *class,
                bool new_second);
