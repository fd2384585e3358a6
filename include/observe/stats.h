/* The groups of `stats`, as pairs of a name and a value. Any thread may ask. */
#pragma once

#include "daemon/server.h"

struct report {
    void (*emit)(void *context, const char *name, const char *value);
    void *context;
    char prefix[24]; /* of each name */
};

void report_text(struct report *report, const char *name, const char *value);
void report_number(struct report *report, const char *name, uint64_t value);
/* Sets the prefix to `group`, the number and a colon. */
void report_section(struct report *report, const char *group, unsigned number);

/* An `emit` that appends a STAT line to a struct buffer. */
void report_emit_line(void *buffer, const char *name, const char *value);

void stats_general(struct server *server, struct report *report);
void stats_settings(struct server *server, struct report *report);
void stats_conns(struct server *server, struct report *report);
void stats_items(struct server *server, struct report *report);
void stats_slabs(struct server *server, struct report *report);
void stats_reset(struct server *server);
