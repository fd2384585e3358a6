/* The declarations of all statistics. `stats`, /metrics and the status page show only what is
 * declared in these tables. stats_table.def has the general ones, and stats_table.c those that each
 * slab class has. */
#pragma once

#include "cache/inspect.h"

enum stat_id {
    STAT_NONE,
#define STAT(id, ...) STAT_##id,
#include "observe/stats_table.def"
#undef STAT
    STAT_COUNT
};

/* What `stats reset` does to a statistic. */
enum stat_reset {
    STAT_KEPT,
    STAT_ZEROED,          /* its source counts on, and the count at the reset is subtracted */
    STAT_ZEROED_BY_CACHE, /* cache_stats_reset() clears what it is read from */
};

struct metric_label {
    const char *name;
    const char *value; /* NULL: the statistic's own text, and the metric's value is then 1 */
};

/* How /metrics shows a statistic. Rows with the same name form a family and differ in labels. They
 * may lie anywhere in their table: /metrics is sorted by name, which brings them together. */
struct metric {
    const char *name; /* NULL: the statistic is not in /metrics */
    const char *type;
    const char *help;
    struct metric_label labels[2]; /* in alphabetical order */
};

struct stat_row {
    const char *name; /* NULL: the statistic is not in `stats` */
    enum stat_reset reset;
    enum stat_id only_with;
    /* Where the value lies in struct cache_stats or, for a class, in struct class_sample. */
    struct {
        size_t offset, size; /* a size of 0: it is not there */
    } field;
    struct metric metric;
};

/* All that is known of one slab class at one moment. */
struct class_sample {
    struct cache_class_stats cache;
    uint64_t used_chunks;
    uint64_t plain_sets; /* stores without cas */
};

/* The statistics that each slab class has in `stats items` or in `stats slabs`. */
struct class_table {
    const char *prefix; /* of each name, before the class's number */
    const struct stat_row *rows;
    size_t count;
    bool (*lists)(const struct class_sample *class); /* whether the class appears at all */
};

extern const struct stat_row stats_table[STAT_COUNT]; /* indexed by enum stat_id */
extern const struct class_table stats_table_items, stats_table_slabs;

/* Returns the row's field of `record`, or 0 if the row has none. */
uint64_t stats_table_read(const struct stat_row *row, const void *record);
