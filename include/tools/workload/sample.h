/* The first lines of a text trace, from which its layout is found. */
#pragma once

#include "tools/workload/fields.h"
#include "tools/workload/trace.h"

enum {
    SAMPLE_LINES = 200
};

struct sample {
    struct line lines[SAMPLE_LINES];
    size_t count;
    const struct trace_options *options;
    struct fields fields; /* of the line that was split last */
};

/* Returns the cells in use; 0 if the line cannot be split this way. */
size_t sample_split(struct sample *sample, size_t at, char delimiter);

/* "#" alone or before a blank ("#tag" is a key), or a Markdown fence. */
bool sample_is_comment(struct span line);
