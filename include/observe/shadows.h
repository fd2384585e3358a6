/* Plays the sampled requests to every shadow cache, as the application would have made them there:
 * a shadow that misses is refilled, and the store that answers a real miss is no write to a shadow
 * that had the item. It thins the sample as needed to stay within its memory.
 *
 * For one thread. */
#pragma once

#include "observe/shadow.h"

/* In the order of sampled_key.nodes. */
enum shadow_id {
    SHADOW_MEMORY_25,
    SHADOW_MEMORY_50,
    SHADOW_MEMORY_100,
    SHADOW_MEMORY_200,
    SHADOW_MEMORY_400,
    SHADOW_OTHER_POLICY,
    SHADOW_FINE_CLASSES,
};

#define SHADOW_FINE_FACTOR 1.08

/* Each sampled miss counts for as many as its key stands for. */
struct shadow_counts {
    double misses[SHADOWS];
    double unanswered; /* misses that no store followed, of keys that no shadow had; not in those */
    uint64_t reads;    /* that were sampled */
    uint64_t unseen_hits; /* those of them that hit an item which the shadows never saw stored */
};

unsigned shadows_memory_percent(enum shadow_id id);
const struct policy_type *shadows_other_policy(const struct policy_type *policy);

/* Takes about `bytes` of memory, and sets the ring's levels from now on. NULL: out of memory. */
struct shadows *shadows_create(const struct cache_config *config, struct forecast_ring *ring,
                               size_t bytes);
void shadows_destroy(struct shadows *shadows);

void shadows_play(struct shadows *shadows, const struct sampled_request *request);
void shadows_flush(struct shadows *shadows);
/* A few times a second. `limit` is the real cache's. */
void shadows_maintain(struct shadows *shadows, uint64_t limit, cache_time now);

/* Samples fewer keys, so that about 2^(-steps/2) times as many requests come. */
void shadows_thin(struct shadows *shadows, unsigned steps);
/* Samples a step more keys in the strata where that would fit. */
void shadows_thicken(struct shadows *shadows);

const struct shadow_counts *shadows_counts(const struct shadows *shadows);
/* How many keys the shadows hold. */
uint32_t shadows_keys(const struct shadows *shadows);
