/* What an operation costs in a full cache of some size. A few keys, which stay in the processor's
 * caches, show the work alone. All keys add the memory's latency, which is measured beside them. */
#include <err.h>
#include <stdio.h>
#include <time.h>

#include "base/random.h"
#include "base/region.h"
#include "bench/engine_bench.h"

enum {
    LENGTH = 16,
    BYTES_PER_ITEM = 89,
    SHIFTED_LENGTH = 3000,
    PAGES_TO_MOVE = 100,
    FEW_KEYS = 1000,
    ROUNDS = 9,
    ROUND_OPERATIONS = 200000,
};

struct bench {
    struct cache *cache;
    struct cache_session *session;
    uint64_t next_key;
    uint64_t random;
};

static double cpu_nanos(void)
{
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (double)now.tv_sec * NANOS_PER_SECOND + (double)now.tv_nsec;
}

/* Over `count` keys, spread evenly over the newest `span`. */
static double access_cost(struct bench *bench, uint64_t count, uint64_t span, uint32_t stores)
{
    double costs[ROUNDS];
    uint64_t step = span / count;
    for (unsigned round = 0; round < ROUNDS; round++) {
        double start = cpu_nanos();
        for (unsigned done = 0; done < ROUND_OPERATIONS; done += BENCH_BATCH) {
            uint64_t keys[BENCH_BATCH];
            for (unsigned at = 0; at < BENCH_BATCH; at++)
                keys[at] = bench->next_key - 1 - random_below(&bench->random, count) * step;
            if (bench_batch(bench->session, keys, stores, LENGTH) < BENCH_BATCH / 2 && !stores)
                errx(1, "the keys are not in the cache");
        }
        costs[round] = (cpu_nanos() - start) / ROUND_OPERATIONS;
    }
    return bench_median(costs, ROUNDS);
}

static double eviction_cost(struct bench *bench)
{
    double costs[ROUNDS];
    for (unsigned round = 0; round < ROUNDS; round++) {
        double start = cpu_nanos();
        bench->next_key =
            bench_fill(bench->cache, bench->session, bench->next_key, ROUND_OPERATIONS, LENGTH);
        costs[round] = (cpu_nanos() - start) / ROUND_OPERATIONS;
    }
    return bench_median(costs, ROUNDS);
}

/* Of a load that waits for the one before, anywhere in so many bytes. */
static double memory_latency(size_t bytes)
{
    struct region region;
    if (!region_reserve(&region, bytes, 0) || !region_extend(&region, bytes, true))
        err(1, "cannot reserve memory");
    for (size_t at = 0; at < bytes; at += CACHE_LINE)
        region.base[at] = 1;
    uint64_t random = 1;
    double start = cpu_nanos();
    for (unsigned done = 0; done < ROUND_OPERATIONS; done++)
        random += ((volatile uint8_t *)region.base)[random_below(&random, bytes)];
    double latency = (cpu_nanos() - start) / ROUND_OPERATIONS;
    region_destroy(&region);
    return latency;
}

/* Returns the longest that one batch of these stores took, in wall-clock microseconds. */
static double fill_and_watch(struct bench *bench, uint64_t count, uint32_t length)
{
    int64_t longest = 0;
    for (uint64_t end = bench->next_key + count; bench->next_key < end;) {
        int64_t start = clock_precise();
        bench->next_key =
            bench_fill(bench->cache, bench->session, bench->next_key, BENCH_BATCH, length);
        int64_t took = clock_precise() - start;
        longest = MAX_OF(longest, took);
    }
    return (double)longest / 1000;
}

void bench_flat(const struct policy_type *policy, uint64_t items)
{
    uint64_t limit = items * BYTES_PER_ITEM;
    double latency = memory_latency(limit);
    struct bench bench = {.cache = bench_cache(limit, policy, 1), .random = 1};
    bench.session = cache_session_create(bench.cache);
    if (!bench.session)
        err(1, "cannot make a session");
    double growing = fill_and_watch(&bench, items + items / 8, LENGTH);
    struct cache_stats full, evicted, shifted;
    cache_stats(bench.cache, &full);
    uint64_t held = full.total.items;

    cache_stats_reset(bench.cache);
    double evict = eviction_cost(&bench);
    cache_stats(bench.cache, &evicted);
    double get_few = access_cost(&bench, FEW_KEYS, held, 0);
    double set_few = access_cost(&bench, FEW_KEYS, held, UINT32_MAX);
    double get_all = access_cost(&bench, held, held, 0);
    double set_all = access_cost(&bench, held, held, UINT32_MAX);

    clock_nanosleep(CLOCK_MONOTONIC, 0, &(struct timespec){.tv_sec = 1}, NULL); /* items go cold */
    cache_stats_reset(bench.cache);
    double moving = 0;
    do {
        double longest = fill_and_watch(&bench, 1024, SHIFTED_LENGTH);
        moving = MAX_OF(moving, longest);
        cache_stats(bench.cache, &shifted);
    } while (shifted.total.counters[CACHE_SLABS_MOVED] < PAGES_TO_MOVE);

    puts("items,memory_latency_ns,get_few_ns,set_few_ns,get_all_ns,set_all_ns,evicting_set_ns,"
         "steps_a_victim,longest_resize_us,longest_batch_growing_us,pages_moved,longest_move_us,"
         "longest_batch_moving_us");
    printf("%ju,%.0f,%.1f,%.1f,%.1f,%.1f,%.1f,%.2f,%.0f,%.0f,%ju,%.0f,%.0f\n", (uintmax_t)held,
           latency, get_few, set_few, get_all, set_all, evict,
           (double)evicted.total.policy.steps / (double)evicted.total.policy.victims,
           (double)full.longest_resize_ns / 1000, growing,
           (uintmax_t)shifted.total.counters[CACHE_SLABS_MOVED],
           (double)shifted.longest_move_ns / 1000, moving);
    cache_destroy(bench.cache);
}
