#include "tools/workload/operations.h"

#include <strings.h>

#include "tools/workload/trace.h"

static const struct {
    const char *name;
    int op;
} operations[] = {
    {"get", TRACE_GET},
    {"set", TRACE_SET},
    {"gets", TRACE_GET},
    {"add", TRACE_ADD},
    {"cas", TRACE_REPLACE},
    {"delete", TRACE_DELETE},
    {"replace", TRACE_REPLACE},
    {"append", TRACE_REPLACE},
    {"prepend", TRACE_REPLACE},
    {"incr", TRACE_REPLACE},
    {"decr", TRACE_REPLACE},
    {"gat", TRACE_GET},
    {"gats", TRACE_GET},
    {"touch", OPERATION_SKIPPED},
    {"read", TRACE_GET},
    {"r", TRACE_GET},
    {"write", TRACE_SET},
    {"w", TRACE_SET},
    {"put", TRACE_SET},
    {"del", TRACE_DELETE},
    {"remove", TRACE_DELETE},
    {"get_lease", TRACE_GET},
    {"set_lease", TRACE_SET},
    {"mg", TRACE_GET},
    {"ms", TRACE_SET},
    {"md", TRACE_DELETE},
    {"ma", TRACE_REPLACE},
    /* The rest of HTTP's methods, for the logs of web servers. */
    {"head", TRACE_GET},
    {"purge", TRACE_DELETE},
    {"post", OPERATION_SKIPPED},
    {"patch", OPERATION_SKIPPED},
    {"options", OPERATION_SKIPPED},
    {"connect", OPERATION_SKIPPED},
    {"trace", OPERATION_SKIPPED},
};

bool operations_find(struct span name, int *op)
{
    for (size_t at = 0; at < COUNT_OF(operations); at++) {
        const char *known = operations[at].name;
        if (!strncasecmp(known, name.bytes, name.length) && !known[name.length]) {
            *op = operations[at].op;
            return true;
        }
    }
    return false;
}
