/* A list of names and values, written to whichever protocol has asked for it. */
#pragma once

#include <stdint.h>

struct report {
    void (*emit)(void *context, const char *name, const char *value);
    void *context;
    char prefix[24]; /* is put before each name */
};

void report_text(struct report *report, const char *name, const char *value);
void report_number(struct report *report, const char *name, uint64_t value);
/* Sets the prefix to `group`, the number and a colon, as in "items:3:". */
void report_section(struct report *report, const char *group, unsigned number);

/* An `emit` that appends a STAT line to a struct buffer. */
void report_emit_line(void *buffer, const char *name, const char *value);
