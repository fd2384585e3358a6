/* Gathers the statistics. It reads the cache and the options itself. Every other part is a source
 * that the daemon registers, so this folder need not know the parts that are built on it. */
#pragma once

#include "config/options.h"
#include "observe/forecast_report.h"
#include "observe/hot_keys.h"
#include "observe/prefixes.h"
#include "observe/report.h"
#include "observe/sample.h"

enum {
    STATS_SOURCES_MAX = 16
};

/* Any thread may call a source, a worker in the middle of a command too. No lock is held then. */
struct stats_source {
    void (*collect)(void *context, struct sample *sample);
    /* Optional. Writes the source's part of `stats conns`. */
    void (*list_connections)(void *context, struct report *report);
    void *context;
};

/* The arguments must outlive it. Returns NULL if memory runs out. */
struct stats_registry *stats_registry_create(const struct options *options,
                                             const struct clock *clock, struct cache *cache);
void stats_registry_destroy(struct stats_registry *stats);

/* The list of sources has no lock, so add them all before the first client is served. */
void stats_add_source(struct stats_registry *stats, struct stats_source source);

/* Any thread may call the rest. */

void stats_sample(struct stats_registry *stats, struct sample *sample);
void stats_sample_class(struct stats_registry *stats, unsigned class_id,
                        struct class_sample *class);
void stats_sample_forecast(struct stats_registry *stats, struct forecast_report *forecast);
void stats_reset(struct stats_registry *stats);

/* The statistics by key, which live as long as the registry. Under -X nothing is counted in them.
 */
struct hot_keys *stats_hot_keys(struct stats_registry *stats);
struct prefixes *stats_prefixes(struct stats_registry *stats);
/* NULL if there is no forecast. */
struct forecast *stats_forecaster(struct stats_registry *stats);

/* `stats`, and `stats` with the argument of each name. */
void stats_general(struct stats_registry *stats, struct report *report);
void stats_settings(struct stats_registry *stats, struct report *report);
void stats_segments(struct stats_registry *stats, struct report *report); /* `stats extstore` */
void stats_conns(struct stats_registry *stats, struct report *report);
void stats_items(struct stats_registry *stats, struct report *report);
void stats_forecast(struct stats_registry *stats, struct report *report);
void stats_slabs(struct stats_registry *stats, struct report *report);
