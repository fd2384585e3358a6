/* The times of last use of all items: keeping them from wrapping around, and finding the oldest.
 *
 * A stamp has room for 388 days, after which an idle item would look fresh again. So idle times
 * have a ceiling of a year, and a pass over all pages moves older stamps up to it. Upkeep makes a
 * slow pass every week. The timeline's horizon keeps time from running further ahead of the last
 * pass than the 23 days that are to spare. */
#pragma once

#include <pthread.h>

#include "cache/memory/slab.h"

struct table;

struct stamps {
    pthread_mutex_t lock; /* guards the rest, and moving the horizon */
    uint64_t pass_began;  /* the tick at which the latest pass began */
    uint32_t pages_left;  /* of that pass */
};

/* Call it after timeline_init(). */
void stamps_init(struct table *table);

/* For when timeline_tick() has refused, because the clock has jumped beyond the horizon: makes a
 * whole pass at once, and ticks. The caller holds no lock of the table. */
void stamps_catch_up(struct table *table);

/* Does a few pages of the weekly pass, if that is due. */
void stamps_maintain(struct table *table);

/* The longest idle time in a class of so many items, in ticks. It is exact for up to some thousands
 * of items, and otherwise taken from so many, spread over the class's pages. */
uint32_t stamps_longest_idle(struct table *table, struct slab_class *class, uint64_t items);
