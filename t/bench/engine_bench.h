/* Benchmarks of the cache without sockets; scripts/bench runs them. Each prints CSV. */
#pragma once

#include "cache/inspect.h"

enum {
    BENCH_BATCH = 32, /* requests that are prefetched together */
    BENCH_KEY_LENGTH = 20,
    BENCH_VALUE_MAX = 4096,
};

/* Exits with a message if the cache cannot be made. */
struct cache *bench_cache(uint64_t limit, const struct policy_type *policy, unsigned threads);

/* Runs BENCH_BATCH requests for these keys; a set bit of `stores` makes that one a set of so many
 * bytes. Returns the hits. */
unsigned bench_batch(struct cache_session *session, const uint64_t *keys, uint32_t stores,
                     uint32_t length);

/* Stores about `count` new keys from `first` on, and returns the next. */
uint64_t bench_fill(struct cache *cache, struct cache_session *session, uint64_t first,
                    uint64_t count, uint32_t length);

double bench_median(double *values, size_t count);

void bench_flat(const struct policy_type *policy, uint64_t items);
void bench_scale(const struct policy_type *policy, unsigned rounds);
