/* The counts of `stats detail`: requests by the part of the key before its first delimiter. They
 * are exact, so all workers share them, and counting takes a lock. Any thread may use them. */
#pragma once

#include "base/buffer.h"
#include "cache/ops.h"

enum {
    PREFIXES_MAX = 4096 /* requests with further prefixes are only counted as dropped */
};

enum prefix_event {
    PREFIX_MISS,
    PREFIX_HIT,
    PREFIX_SET,
    PREFIX_DELETE,
    PREFIX_EVENTS
};

/* Returns NULL if memory runs out. */
struct prefixes *prefixes_create(char delimiter, bool enabled);
void prefixes_destroy(struct prefixes *prefixes);

/* The callers of prefixes_count() obey this switch. Asking costs one relaxed load. */
void prefixes_enable(struct prefixes *prefixes, bool enabled);
bool prefixes_enabled(const struct prefixes *prefixes);

/* A key without the delimiter is not counted. */
void prefixes_count(struct prefixes *prefixes, const struct cache_key *key,
                    enum prefix_event event);
/* Forgets the prefixes, which makes room for others. */
void prefixes_clear(struct prefixes *prefixes);
/* Requests that found no room for their prefix, since the start. */
uint64_t prefixes_dropped(const struct prefixes *prefixes);

/* The visitor runs under a lock that workers may be waiting for. */
typedef void prefix_visitor(void *context, const char *prefix, size_t length,
                            const uint64_t counts[PREFIX_EVENTS]);
void prefixes_visit(struct prefixes *prefixes, prefix_visitor *visit, void *context);
