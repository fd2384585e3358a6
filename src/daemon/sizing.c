#include "daemon/sizing.h"

#include <inttypes.h>
#include <math.h>

#include "base/log.h"
#include "base/region.h"
#include "config/options.h"
#include "daemon/process.h"
#include "observe/forecast.h"
#include "observe/hot_keys.h"

enum {
    /* Resident memory that the process gains after its size is measured: code that has not run yet,
     * and a worker's stack, buffers, rings and counts of hot keys. */
    ALLOWANCE_FIXED = 512 << 10,
    ALLOWANCE_A_WORKER = (256 << 10) + HOT_SAMPLER_BYTES,
    /* By default the workers thus cost about 2% of -m, and 64 MB get memcached's four. */
    LIMIT_A_WORKER = 16 << 20,
    EXCESS_DIVISOR = 20, /* the process may exceed -m by this part without a warning */
};

static uint64_t megabytes(uint64_t bytes)
{
    return (bytes + (1 << 19)) >> 20;
}

void sizing_choose_threads(struct settings *settings, unsigned cores,
                           const struct cgroup_limits *cgroup)
{
    /* Under a quota the cores are shared with other containers, and a pinned worker could not leave
     * one that a neighbour keeps busy. */
    bool rationed = cgroup->cores > 0 && cgroup->cores < cores;
    settings->pinning_disabled |= rationed;
    if (settings->threads)
        return;
    uint64_t usable = rationed ? (uint64_t)ceil(cgroup->cores) : cores;
    uint64_t affordable = MAX_OF(settings->cache.limit / LIMIT_A_WORKER, 1);
    settings->threads = (unsigned)MIN_OF(MIN_OF(usable, affordable), OPTIONS_THREADS_MAX);
}

uint64_t sizing_overhead(const struct settings *settings)
{
    return process_resident_bytes() + ALLOWANCE_FIXED +
           (uint64_t)ALLOWANCE_A_WORKER * settings->threads +
           (forecast_why_off(settings) ? 0 : forecast_bytes(settings->cache.limit));
}

void sizing_adopt_limit(struct settings *settings, uint64_t limit)
{
    if (limit < settings->cache.limit)
        log_line(LOG_ALWAYS,
                 "warning: -m %" PRIu64 ": there is address space for only %" PRIu64
                 " MB, which is now the limit; raise ulimit -v",
                 megabytes(settings->cache.limit), megabytes(limit));
    settings->cache.limit = limit;
}

static void warn_of_overhead(const struct settings *settings)
{
#if defined(UNDER_ASAN) || defined(UNDER_TSAN)
    (void)settings; /* the sanitizer's own memory would always set it off */
#else
    const struct cache_config *cache = &settings->cache;
    uint64_t overhead = cache->overhead ? cache->overhead : sizing_overhead(settings);
    uint64_t excess = overhead - cache_charged_overhead(overhead, cache->limit);
    if (excess > cache->limit / EXCESS_DIVISOR)
        log_line(LOG_ALWAYS,
                 "warning: -m %" PRIu64 ": the process will grow to about %" PRIu64
                 " MB, as the program with -t %u takes %" PRIu64
                 " MB, which is too much to take from so small a cache",
                 megabytes(cache->limit), megabytes(cache->limit + excess), settings->threads,
                 megabytes(overhead));
#endif
}

void sizing_warn(const struct settings *settings, const struct cgroup_limits *cgroup)
{
    warn_of_overhead(settings);
    uint64_t machine = region_machine_memory();
    bool confined = cgroup->memory && cgroup->memory < machine;
    uint64_t memory = confined ? cgroup->memory : machine;
    if (settings->cache.limit > memory)
        log_line(LOG_ALWAYS,
                 "warning: -m %" PRIu64 ": the %s has only %" PRIu64
                 " MB, so the process will swap or be killed as the cache fills; lower -m",
                 megabytes(settings->cache.limit), confined ? "cgroup" : "machine",
                 megabytes(memory));
}
