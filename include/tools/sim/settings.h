/* What the user asked nbq-sim for. */
#pragma once

#include "policy/policy.h"
#include "tools/workload/distribution.h"
#include "tools/workload/popularity.h"
#include "tools/workload/server.h"
#include "tools/workload/trace.h"

#define MEGABYTE (UINT64_C(1) << 20)
#define SETTINGS_ITEMS_MAX 4e9

/* Without repeats, in the order given. */
struct number_list {
    size_t count;
    double values[CLI_LIST_MAX];
};

struct settings {
    const char *path; /* NULL for a server or a synthetic stream */
    struct server_options server;
    double duration;
    const char *record;
    struct trace_options trace;
    struct popularity synthetic;
    uint64_t keys, requests, seed;

    struct number_list policies; /* places in policy_types[] */
    uint64_t clock_max;
    uint64_t warmup;
    uint64_t jobs;
    struct number_list items;

    bool by_memory;
    struct number_list megabytes;
    struct number_list factors;
    struct distribution value_size; /* replaces the trace's, if set */
    uint64_t max_value;
    unsigned favour; /* enum cache_favour */
    double rate;
    double target; /* negative if none */

    bool csv;
    const char *plot;
};

bool settings_parse(struct settings *settings, int argc, char **argv, struct fault *fault);

/* The stream as messages and titles name it. */
const char *settings_stream_name(const struct settings *settings);
