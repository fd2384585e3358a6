/* The assignments of Red Hat's /etc/sysconfig/memcached, such as PORT="11211", and of SUSE's. */
#pragma once

#include "base/buffer.h"

enum {
    VARIABLES_MAX = 64,
    VARIABLE_NAME_MAX = 63,
    VARIABLE_VALUE_MAX = 16 << 10,
};

struct variable {
    char name[VARIABLE_NAME_MAX + 1];
    struct buffer value; /* terminated */
    unsigned line;       /* of its last assignment */
    bool pending;        /* assigned, and since then neither taken nor used in another value */
};

/* A zeroed struct has none. */
struct variables {
    struct variable each[VARIABLES_MAX];
    unsigned count;
};

void variables_free(struct variables *variables);

bool variables_is_assignment(const char *text);
/* Reads the assignment at `*text` and moves behind it. Lines end in LF. A value may span several,
 * with quotes or backslashes. On failure appends the cause to `error`. */
bool variables_assign(struct variables *variables, char **text, unsigned line,
                      struct buffer *error);

/* Returns each pending variable once, in the order in which the distribution's unit passes them to
 * memcached, and then NULL. `*flag` is the flag of which it is the value, "" if it holds flags
 * itself, or NULL if it means nothing to memcached. */
const struct variable *variables_take(struct variables *variables, const char **flag);
