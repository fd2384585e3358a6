#include "bench/engine_bench.h"

#include <err.h>
#include <stdlib.h>
#include <string.h>

#include "base/number.h"

struct cache *bench_cache(uint64_t limit, const struct policy_type *policy, unsigned threads)
{
    static struct clock clock;
    clock_init(&clock, false);
    struct cache_config config = cache_config_default(&clock);
    config.limit = limit;
    config.policy = policy;
    config.threads = threads;
    struct cache *cache = cache_create(&config);
    if (!cache)
        err(1, "cannot make the cache");
    return cache;
}

unsigned bench_batch(struct cache_session *session, const uint64_t *numbers, uint32_t stores,
                     uint32_t length)
{
    static const char value[BENCH_VALUE_MAX] = "value";
    char texts[BENCH_BATCH][BENCH_KEY_LENGTH], reply[CACHE_COPY_MAX];
    struct cache_key keys[BENCH_BATCH];
    for (unsigned at = 0; at < BENCH_BATCH; at++) {
        memset(texts[at], 'k', BENCH_KEY_LENGTH);
        memcpy(texts[at] + 8, &numbers[at], sizeof *numbers);
    }
    for (unsigned at = 0; at < BENCH_BATCH; at++)
        keys[at] = (struct cache_key){
            .bytes = texts[at], .length = BENCH_KEY_LENGTH, .writes = stores >> at & 1};
    cache_prepare(session, keys, BENCH_BATCH);

    unsigned hits = 0;
    for (unsigned at = 0; at < BENCH_BATCH; at++) {
        if (stores >> at & 1) {
            struct cache_stored stored;
            struct cache_store store = {.value = value, .length = length};
            if (cache_store(session, &keys[at], &store, &stored) != CACHE_OK)
                errx(1, "a store was refused");
            continue;
        }
        struct cache_read read;
        for (unsigned attempt = 0; cache_get(session, &keys[at], attempt, &read); attempt++) {
            if (cache_read_value(session, &read, reply)) {
                hits += reply[0] == value[0];
                break;
            }
        }
    }
    return hits;
}

uint64_t bench_fill(struct cache *cache, struct cache_session *session, uint64_t first,
                    uint64_t count, uint32_t length)
{
    uint64_t next = first, keys[BENCH_BATCH];
    while (next < first + count) {
        for (unsigned at = 0; at < BENCH_BATCH; at++)
            keys[at] = next++;
        cache_tick(cache);
        bench_batch(session, keys, UINT32_MAX, length);
    }
    return next;
}

static int ascending(const void *left, const void *right)
{
    double one = *(const double *)left, other = *(const double *)right;
    return (one > other) - (one < other);
}

double bench_median(double *values, size_t count)
{
    qsort(values, count, sizeof *values, ascending);
    return values[count / 2];
}

int main(int argc, char **argv)
{
    const struct policy_type *policy = argc == 4 ? policy_find(argv[2]) : NULL;
    uint64_t number = 0;
    bool valid = policy && number_parse(argv[3], strlen(argv[3]), &number);
    if (valid && !strcmp(argv[1], "flat") && number >= 50000)
        bench_flat(policy, number);
    else if (valid && !strcmp(argv[1], "scale") && number >= 1 && number <= 1000)
        bench_scale(policy, number);
    else
        errx(2, "usage: flat POLICY ITEMS (from 50000) | scale POLICY ROUNDS (1 to 1000)");
    return 0;
}
