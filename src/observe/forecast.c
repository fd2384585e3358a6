#include "observe/forecast.h"

#include <math.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

/* The thread may use a part of the process's time, or on a quiet daemon a smaller part of one core.
 * The workers spend about a third as much again on filling the ring. The ceiling keeps the ring's
 * head, which all workers write, from becoming a bottleneck on many cores. */
#define PART_OF_PROCESS 0.011
#define PART_OF_CORE_LEAST 0.004
#define PART_OF_CORE_MOST 0.05
#define BURST_SECONDS 0.01 /* that it may save up */
#define CALM_SECONDS 30.0  /* far below its allowance, before it samples more keys again */

enum {
    SLEEP_NANOS = NANOS_PER_SECOND / 10,
    STACK_BYTES_USED = 24 << 10,
    BYTES_MAX = 2 << 20, /* a larger sample would hardly be more exact */
    OVERFLOW_STEPS = 2,
    LIMIT_MIN = 32 << 20, /* below this, 1% of the memory holds no useful sample */
};

enum count {
    COUNT_UNANSWERED = SHADOWS, /* after each shadow's misses */
    COUNT_READS,
    COUNT_UNSEEN_HITS,
    COUNT_REQUESTS,
    COUNT_DROPPED,
    COUNTS
};

struct times {
    double wall, process, thread;
};

struct forecast {
    struct forecast_ring ring;
    struct cache *cache;
    struct shadows *shadows;
    uint64_t requests, dropped;
    _Atomic uint64_t counts[COUNTS], at_reset[COUNTS];
    _Atomic uint64_t sampled_keys;

    pthread_t thread;
    bool has_thread;
    _Atomic bool stopping;
    struct times last;
    double saved_seconds;
    double spent, allowed; /* since the sample was last changed, */
    double changed_at;
};

const char *forecast_why_off(const struct settings *settings)
{
    if (settings->forecast_disabled)
        return "-o no_forecast has turned it off";
    if (settings->cache.disk.path_count)
        return "its shadow caches have no disk tier";
    if (settings->cache.never_evict)
        return "-M forbids evictions";
    return settings->cache.limit < LIMIT_MIN ? "-m was under 32 at the start" : NULL;
}

size_t forecast_bytes(uint64_t limit)
{
    /* Just under 1% of 64 MB, and twice as much for four times the limit. */
    double base = 64 << 20;
    return (size_t)fmin(0.0098 * fmin((double)limit, sqrt((double)limit * base)), BYTES_MAX);
}

static void publish(struct forecast *forecast)
{
    const struct shadow_counts *counts = shadows_counts(forecast->shadows);
    for (unsigned at = 0; at < SHADOWS; at++)
        store_relaxed(&forecast->counts[at], (uint64_t)counts->misses[at]);
    store_relaxed(&forecast->counts[COUNT_UNANSWERED], (uint64_t)counts->unanswered);
    store_relaxed(&forecast->counts[COUNT_READS], counts->reads);
    store_relaxed(&forecast->counts[COUNT_UNSEEN_HITS], counts->unseen_hits);
    store_relaxed(&forecast->counts[COUNT_REQUESTS], forecast->requests);
    store_relaxed(&forecast->counts[COUNT_DROPPED], forecast->dropped);
    store_relaxed(&forecast->sampled_keys, shadows_keys(forecast->shadows));
}

void forecast_work(struct forecast *forecast)
{
    struct forecast_ring *ring = &forecast->ring;
    const struct sampled_request *request;
    for (unsigned at = 0; at < FORECAST_RING_SIZE && (request = forecast_ring_peek(ring)); at++) {
        if (forecast_ring_take_flush(ring, request->now))
            shadows_flush(forecast->shadows);
        shadows_play(forecast->shadows, request);
        forecast_ring_pop(ring);
        forecast->requests++;
    }
    uint64_t dropped = load_relaxed(&ring->dropped);
    if (dropped != forecast->dropped)
        shadows_thin(forecast->shadows, OVERFLOW_STEPS);
    forecast->dropped = dropped;
    /* Requests that are still in the ring may be older than the cache's time. */
    if (!forecast_ring_peek(ring))
        shadows_maintain(forecast->shadows, cache_limit(forecast->cache),
                         cache_now(forecast->cache));
    publish(forecast);
}

static double seconds_of(clockid_t clock)
{
    struct timespec time;
    clock_gettime(clock, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / NANOS_PER_SECOND;
}

static struct times read_times(void)
{
    return (struct times){seconds_of(CLOCK_MONOTONIC), seconds_of(CLOCK_PROCESS_CPUTIME_ID),
                          seconds_of(CLOCK_THREAD_CPUTIME_ID)};
}

static void keep_to_allowance(struct forecast *forecast)
{
    struct times now = read_times(), last = forecast->last;
    double wall = now.wall - last.wall, spent = now.thread - last.thread;
    double allowed =
        fmin(fmax((now.process - last.process) * PART_OF_PROCESS, wall * PART_OF_CORE_LEAST),
             wall * PART_OF_CORE_MOST);
    forecast->last = now;
    forecast->spent += spent;
    forecast->allowed += allowed;
    forecast->saved_seconds = fmin(forecast->saved_seconds + allowed - spent, BURST_SECONDS);
    if (forecast->saved_seconds < 0) {
        /* Fewer keys also mean less work of thinning, so a step at a time soon settles. */
        shadows_thin(forecast->shadows, spent > 4 * allowed ? 2 : 1);
        forecast->saved_seconds = BURST_SECONDS / 4;
    } else if (now.wall - forecast->changed_at < CALM_SECONDS) {
        return;
    } else if (forecast->spent < forecast->allowed / 2) {
        shadows_thicken(forecast->shadows);
    }
    forecast->spent = forecast->allowed = 0;
    forecast->changed_at = now.wall;
}

static void *run(void *context)
{
    struct forecast *forecast = context;
    forecast->last = read_times();
    forecast->changed_at = forecast->last.wall;
    forecast->saved_seconds = BURST_SECONDS;
    while (!load_relaxed(&forecast->stopping)) {
        struct timespec until;
        clock_gettime(CLOCK_MONOTONIC, &until);
        until.tv_sec += (until.tv_nsec + SLEEP_NANOS) / NANOS_PER_SECOND;
        until.tv_nsec = (until.tv_nsec + SLEEP_NANOS) % NANOS_PER_SECOND;
        if (!forecast_ring_peek(&forecast->ring) ||
            load_relaxed(&forecast->ring.head) - load_relaxed(&forecast->ring.tail) <
                FORECAST_RING_SIZE / 4)
            sem_clockwait(&forecast->ring.filling, CLOCK_MONOTONIC, &until);
        forecast_work(forecast);
        keep_to_allowance(forecast);
    }
    return NULL;
}

/* The thread starts with all signals blocked: they are the business of the main thread. */
static bool start_thread(struct forecast *forecast)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    forecast->has_thread = pthread_create(&forecast->thread, NULL, run, forecast) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return forecast->has_thread;
}

struct forecast *forecast_create(struct cache *cache, const struct cache_config *config)
{
    struct forecast *forecast = aligned_alloc(CACHE_LINE, sizeof *forecast);
    if (!forecast)
        return NULL;
    memset(forecast, 0, sizeof *forecast);
    forecast_ring_init(&forecast->ring);
    forecast->cache = cache;
    forecast->shadows =
        shadows_create(config, &forecast->ring,
                       forecast_bytes(config->limit) - sizeof *forecast - STACK_BYTES_USED);
    if (forecast->shadows && (config->manual_upkeep || start_thread(forecast)))
        return forecast;
    forecast_destroy(forecast);
    return NULL;
}

void forecast_destroy(struct forecast *forecast)
{
    if (forecast->has_thread) {
        store_relaxed(&forecast->stopping, true);
        sem_post(&forecast->ring.filling);
        pthread_join(forecast->thread, NULL);
    }
    if (forecast->shadows)
        shadows_destroy(forecast->shadows);
    sem_destroy(&forecast->ring.filling);
    free(forecast);
}

struct forecast_ring *forecast_ring(struct forecast *forecast)
{
    return &forecast->ring;
}

/* A reset may come between the two loads, and then the count seems to have fallen. */
static uint64_t since_reset(const struct forecast *forecast, unsigned count)
{
    uint64_t now = load_relaxed(&forecast->counts[count]);
    return now - MIN_OF(load_relaxed(&forecast->at_reset[count]), now);
}

void forecast_read(const struct forecast *forecast, struct forecast_counts *counts)
{
    *counts = (struct forecast_counts){
        .unanswered = since_reset(forecast, COUNT_UNANSWERED),
        .sampled_reads = since_reset(forecast, COUNT_READS),
        .unseen_hits = since_reset(forecast, COUNT_UNSEEN_HITS),
        .sampled_requests = since_reset(forecast, COUNT_REQUESTS),
        .dropped_requests = since_reset(forecast, COUNT_DROPPED),
        .sampled_keys = load_relaxed(&forecast->sampled_keys),
    };
    for (unsigned at = 0; at < FORECAST_STRATA; at++)
        counts->thinned |= load_relaxed(&forecast->ring.levels[at]) > 0;
    for (unsigned at = 0; at < SHADOWS; at++)
        counts->misses[at] = since_reset(forecast, at);
}

void forecast_reset(struct forecast *forecast)
{
    for (unsigned at = 0; at < COUNTS; at++)
        store_relaxed(&forecast->at_reset[at], load_relaxed(&forecast->counts[at]));
}
