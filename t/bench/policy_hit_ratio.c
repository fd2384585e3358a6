/* The paper's section 5.3 on the real cache: sets to warm it up, then gets and adds. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/random.h"
#include "bench/policy_bench.h"
#include "cache/inspect.h"

/* The paper's objects fill their chunks. Fine classes come closest to that. */
#define GROWTH_FACTOR 1.08

enum {
    BATCH = 32,             /* requests whose cache misses overlap */
    UPKEEP_EVERY = 32768,   /* requests */
    NANOS_A_REQUEST = 1000, /* on the cache's clock */
    WARM_UPS_MAX = 20,      /* times the requests, if the keys never fill the cache */
};

struct run {
    const struct bench *bench;
    struct clock clock;
    struct cache *cache;
    struct cache_session *session;
    struct cache_store store;
    uint64_t random, requests;
};

static void get(struct cache_session *session, const struct cache_key *key)
{
    struct cache_read read;
    /* An object here is too small to be pinned. */
    for (unsigned attempt = 0; cache_get(session, key, attempt, &read); attempt++)
        if (cache_read_value(session, &read, NULL))
            return;
}

static void play(struct run *run, uint64_t requests, unsigned get_percent)
{
    for (uint64_t end = run->requests + requests; run->requests < end; run->requests += BATCH) {
        uint64_t numbers[BATCH];
        struct cache_stored stored;
        struct cache_key keys[BATCH];
        for (size_t i = 0; i < BATCH; i++) {
            numbers[i] = popularity_sample(&run->bench->popularity, &run->random);
            keys[i] = (struct cache_key){.bytes = (char *)&numbers[i], .length = sizeof numbers[i]};
        }
        cache_prepare(run->session, keys, BATCH);
        for (size_t i = 0; i < BATCH; i++) {
            if (random_below(&run->random, 100) < get_percent)
                get(run->session, &keys[i]);
            else
                cache_store(run->session, &keys[i], &run->store, &stored);
        }
        if (run->requests % UPKEEP_EVERY == 0) {
            clock_advance(&run->clock, (int64_t)UPKEEP_EVERY * NANOS_A_REQUEST);
            while (cache_upkeep(run->cache))
                continue;
        }
    }
}

void bench_hit_ratio(const struct bench *bench)
{
    struct run run = {.bench = bench, .random = bench->seed};
    clock_init(&run.clock, true);
    struct cache_config config = cache_config_default(&run.clock);
    config.limit = bench->megabytes << 20;
    config.growth_factor = GROWTH_FACTOR;
    config.policy = bench->policy;
    config.fixed_limit = config.manual_upkeep = true;
    config.seed = bench->seed;
    run.cache = bench_need(cache_create(&config));
    run.session = bench_need(cache_session_create(run.cache));
    char *value = bench_need(calloc(1, bench->object_size));
    run.store =
        (struct cache_store){.value = value, .length = bench->object_size - sizeof(uint64_t)};

    /* Small objects need more than the paper's warm-up to fill the cache. */
    struct cache_stats stats;
    play(&run, bench->requests, 0);
    for (cache_stats(run.cache, &stats); stats.total.counters[CACHE_EVICTIONS] == 0 &&
                                         run.requests < WARM_UPS_MAX * bench->requests;
         cache_stats(run.cache, &stats))
        play(&run, bench->requests / 15, 0);

    uint64_t warm_up = run.requests;
    cache_stats_reset(run.cache);
    run.store.mode = CACHE_ADD;
    play(&run, bench->requests, BENCH_GET_PERCENT);
    cache_stats(run.cache, &stats);
    double hits = (double)stats.total.counters[CACHE_GET_HITS];
    printf("{\"items\": %" PRIu64 ", \"hit_ratio\": %.5f, \"warm_up\": %" PRIu64 "}\n",
           stats.total.items, hits / (hits + (double)stats.total.counters[CACHE_GET_MISSES]),
           warm_up);
    cache_destroy(run.cache);
    free(value);
}
