/* The cells of a line of delimited text, and the values in them. */
#pragma once

#include "tools/workload/text.h"

enum {
    FIELDS_MAX = 256,
    FIELDS_WHOLE_LINE = '\n',      /* as a delimiter: the line is one cell */
    FIELDS_UNIX_2001 = 1000000000, /* so many seconds are a date, and no duration */
};

struct fields {
    struct span cells[FIELDS_MAX]; /* trimmed, without their outer quotes */
    bool quoted[FIELDS_MAX];       /* then a quote inside is still doubled */
    size_t count;
    size_t used; /* up to the last cell that is not empty */
};

/* A space as the delimiter stands for any run of blanks. Returns NULL, or what is wrong. */
const char *fields_split(struct span line, char delimiter, struct fields *fields);

/* Digits, perhaps with a sign and separators. */
bool fields_is_number(struct span cell);
bool fields_has_number(const struct fields *fields);

/* A whole number. "12.0" is one; "1.000" and "1,000" are ambiguous, and are not. */
bool fields_parse_whole(struct span cell, uint32_t *value);

/* A number with a decimal point or comma, in so many `units` a second; or an ISO 8601 date and
 * time. Unix time in milli-, micro- or nanoseconds is also known by its size. */
bool fields_parse_time(struct span cell, double units, double *seconds);
/* The same, but only a time from 2001 on. */
bool fields_parse_unix_time(struct span cell, double *seconds);

/* Compares without regard to case, spaces and punctuation with each of `names`, which are
 * separated by '|'. Returns the place of the one that matches, or -1. */
int fields_match(struct span cell, const char *names);
