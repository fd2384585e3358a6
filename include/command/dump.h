/* Replies that look at every item, a bounded part at a time. */
#pragma once

#include "command/admin_call.h"
#include "observe/report.h"

enum dump_format {
    DUMP_METADATA, /* lru_crawler metadump */
    DUMP_GETS,     /* lru_crawler mgdump */
    DUMP_KEYS,     /* stats cachedump */
    DUMP_SIZES,    /* stats sizes */
};

enum {
    DUMP_FINE_STEP = 32, /* sizes are rounded up to a multiple of this, */
    DUMP_FINE_BITS = 14, /* and above 2 to this power, to a power of two */
    DUMP_FINE_BUCKETS = (1 << DUMP_FINE_BITS) / DUMP_FINE_STEP,
    DUMP_BUCKETS = DUMP_FINE_BUCKETS + 1 + 32 - DUMP_FINE_BITS,
};

struct dump {
    const struct admin *admin;
    enum dump_format format;
    bool classes[CACHE_CLASSES_MAX]; /* whose items count */
    uint64_t remaining;              /* items still wanted */
    uint64_t cursor;
    uint32_t sizes[DUMP_BUCKETS];
};

/* Starts a dump of all items. The caller may then narrow `classes` and `remaining`. */
void dump_init(struct dump *dump, const struct admin *admin, enum dump_format format);

/* Appends the lines of some more items. Returns false once there are no more. */
bool dump_continue(struct dump *dump, struct cache_session *session, struct buffer *lines);

/* The result of a DUMP_SIZES that has ended. */
void dump_report_sizes(const struct dump *dump, struct report *report);
