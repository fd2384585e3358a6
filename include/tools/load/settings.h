/* What the user asked nbq-load for. */
#pragma once

#include "tools/workload/distribution.h"
#include "tools/workload/popularity.h"
#include "tools/workload/server.h"
#include "tools/workload/trace.h"

enum {
    LOAD_KEY_MAX = 250,
    LOAD_KEY_ID_LENGTH = 8, /* the part of a generated key that makes it unique */
    LOAD_VALUE_MAX = 1 << 30,
    LOAD_THREADS_MAX = 256,
    LOAD_OPS = TRACE_DELETE + 1,
};

enum load_protocol {
    LOAD_TEXT,
    LOAD_META,
    LOAD_BINARY,
};

enum load_arrivals {
    LOAD_EVEN,
    LOAD_POISSON,
};

/* Where a phase ends: at whichever comes first. 0 is no bound. */
struct bound {
    uint64_t requests;
    double seconds;
};

struct settings {
    struct server_options server;
    unsigned protocol; /* enum load_protocol */
    uint64_t threads, connections, pipeline, multiget;

    struct bound measured, warmup;
    bool preload, look_aside;
    double rate;
    unsigned arrivals;            /* enum load_arrivals */
    struct distribution interval; /* if set, the loop is open */
    uint64_t seed;
    bool json;

    uint64_t keys;
    const char *key_prefix, *key_file, *write_keys;
    struct popularity popularity;
    struct distribution key_size, value_size, ttl; /* unset: as the trace says */
    struct distribution mix, warmup_mix;           /* choices of enum trace_op */

    const char *trace_path;
    struct trace_options trace;
};

bool settings_parse(struct settings *settings, int argc, char **argv, struct fault *fault);
