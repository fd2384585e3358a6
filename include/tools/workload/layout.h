/* How a text trace is laid out, as found from its first lines and the user's options. */
#pragma once

#include "tools/workload/fields.h"
#include "tools/workload/trace.h"

enum {
    LAYOUT_SAMPLE = 200, /* lines */
    LAYOUT_ABSENT = -1,
};

struct layout {
    char delimiter;
    bool twitter;
    bool spaces_in_keys;
    size_t width;               /* cells in a line */
    int columns[TRACE_COLUMNS]; /* counted from 0, or LAYOUT_ABSENT */
    size_t preamble;            /* lines of the sample that come before the first request */
    bool header;                /* is the last of those */
};

/* There is at least one line. Where they allow more than one reading, the fault names the option
 * that decides. */
bool layout_detect(const struct line *lines, size_t count, const struct trace_options *options,
                   struct layout *layout, struct fault *fault);

/* "#" alone or before a blank ("#tag" is a key), or a Markdown fence. */
bool layout_is_comment(struct span line);
