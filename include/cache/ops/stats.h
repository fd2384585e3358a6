/* Adds up the sessions' counters, and what the parts of the cache say of themselves. */
#pragma once

#include "cache/reclaim/mover.h"

struct class_counts;

struct stats {
    struct table *table;
    struct mover *mover;
    /* Only its own thread may write a session's counters, so a reset cannot zero them. It notes
     * their values here instead, to be subtracted from then on. */
    struct class_counts *at_reset;
    pthread_mutex_t lock; /* guards at_reset */
};

/* Returns false when memory runs out. */
bool stats_init(struct stats *stats, struct table *table, struct mover *mover);
void stats_destroy(struct stats *stats);

/* As cache_stats(), cache_class_stats() and cache_stats_reset(). */
void stats_read_total(struct stats *stats, struct cache_stats *out);
void stats_read_class(struct stats *stats, unsigned class_id, struct cache_class_stats *out);
void stats_restart(struct stats *stats);
