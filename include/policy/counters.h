/* A policy's statistics. Threads add to different cache lines, and a reader sums them. */
#pragma once

#include "base/compiler.h"
#include "policy/policy.h"

enum {
    COUNTERS_STRIPES = 16
};

struct counters_stripe {
    _Alignas(CACHE_LINE) _Atomic uint64_t sweeps;
    _Atomic uint64_t steps;
    _Atomic uint64_t victims;
    _Atomic int64_t dead_nodes;
};

/* All zeros at first. */
struct counters {
    struct counters_stripe stripes[COUNTERS_STRIPES];
};

/* Counts one call of evict(). */
void counters_add_sweep(struct counters *counters, size_t steps, size_t victims);
void counters_add_dead(struct counters *counters, int64_t change);

/* Sets all of `stats`, with no bytes. Exact when no other call is under way. */
void counters_read(const struct counters *counters, struct policy_stats *stats);
