/* How a text trace is laid out, as found from its first lines and the user's options. */
#pragma once

#include "tools/workload/sample.h"

enum {
    LAYOUT_ABSENT = -1
};

struct layout {
    char delimiter;
    bool twitter;
    bool spaces_in_keys;
    size_t width;                 /* cells in a line */
    int columns[TRACE_COLUMNS];   /* counted from 0, or LAYOUT_ABSENT */
    double time_units, ttl_units; /* in a second */
    bool ttl_is_moment;           /* the column tells when an item expires, not after how long */
    size_t preamble;              /* lines of the sample that come before the first request */
    bool header;                  /* is the last of those */
};

/* There is at least one line. Where they allow more than one reading, the fault names the option
 * that decides. */
bool layout_detect(struct sample *sample, struct layout *layout, struct fault *fault);
