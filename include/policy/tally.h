/* A policy's statistics. Threads add to different cache lines, and a reader sums them. */
#pragma once

#include "base/compiler.h"
#include "policy/policy.h"

enum {
    TALLY_STRIPES = 16
};

struct tally_stripe {
    _Alignas(CACHE_LINE) _Atomic uint64_t sweeps;
    _Atomic uint64_t steps;
    _Atomic uint64_t victims;
    _Atomic int64_t dead_nodes;
};

/* All zeros at first. */
struct tally {
    struct tally_stripe stripes[TALLY_STRIPES];
};

/* Counts one call of evict(). */
void tally_sweep(struct tally *tally, size_t steps, size_t victims);
void tally_dead(struct tally *tally, int64_t change);

/* Sets all of `stats`, with no bytes. Exact when no other call is under way. */
void tally_read(const struct tally *tally, struct policy_stats *stats);
