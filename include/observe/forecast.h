/* Tells what miss ratio the traffic would have had with other settings. Workers put a sample of
 * the requests into a ring, and a thread of its own plays them to shadow caches. That thread thins
 * the sample to stay within a small part of the daemon's processor time. */
#pragma once

#include "config/settings.h"
#include "observe/shadows.h"

/* Since the start or the last reset. */
struct forecast_counts {
    uint64_t misses[SHADOWS]; /* as estimated from the sample alone, without `unanswered` */
    uint64_t unanswered;
    uint64_t sampled_reads;
    uint64_t unseen_hits; /* see struct shadow_counts */
    uint64_t sampled_requests;
    uint64_t dropped_requests;

    /* Of this moment. */
    uint64_t sampled_keys;
    bool thinned; /* some keys are not sampled */
};

/* NULL if a daemon with these settings has a forecast. */
const char *forecast_why_off(const struct settings *settings);

/* The memory that it takes for a cache with this limit. */
size_t forecast_bytes(uint64_t limit);

/* `config` is the cache's. With its manual_upkeep there is no thread, and the owner calls
 * forecast_work(). Returns NULL if memory runs out. */
struct forecast *forecast_create(struct cache *cache, const struct cache_config *config);
void forecast_destroy(struct forecast *forecast);

struct forecast_ring *forecast_ring(struct forecast *forecast);

/* Plays the requests that are waiting. */
void forecast_work(struct forecast *forecast);

/* Any thread may call these, and they never wait. A reset leaves the shadows' contents alone. */
void forecast_read(const struct forecast *forecast, struct forecast_counts *counts);
void forecast_reset(struct forecast *forecast);
