/* Remembers roughly which keys were evicted lately, in two bytes each. It takes no lock: a race or
 * a clash of fingerprints (one look-up in 250) gives a wrong answer, which costs accuracy alone. */
#pragma once

#include "base/region.h"
#include "policy/policy.h"

enum ghost_memory {
    GHOST_UNKNOWN,
    GHOST_OLD,
    GHOST_RECENT, /* among the last evictions, as many as a tenth of the class */
};

struct ghost {
    struct region region; /* buckets of four entries, newest first */
    _Atomic uint32_t buckets;
    _Atomic uint32_t time;
    _Alignas(CACHE_LINE) _Atomic uint64_t evictions; /* since the time last moved */
};

/* On a zeroed struct. It remembers nothing until it is resized. */
bool ghost_init(struct ghost *ghost, size_t most_entries);
void ghost_destroy(struct ghost *ghost);

/* Forgets nearly all. One thread at a time. */
void ghost_resize(struct ghost *ghost, size_t entries);
size_t ghost_bytes(const struct ghost *ghost);

static inline uint32_t ghost_key(uint64_t hash)
{
    return (uint32_t)(hash * 0x9e3779b97f4a7c15 >> 32);
}

static inline _Atomic uint64_t *ghost_bucket(const struct ghost *ghost, uint32_t key)
{
    _Atomic uint64_t *buckets = (_Atomic uint64_t *)ghost->region.base;
    return &buckets[(uint64_t)key * load_relaxed(&ghost->buckets) >> 32];
}

/* Lets time pass for a batch of evictions from a class of `items`. */
void ghost_count(struct ghost *ghost, size_t evictions, size_t items);

void ghost_add(struct ghost *ghost, uint32_t key);

/* Looks a key up and forgets it. */
enum ghost_memory ghost_take(struct ghost *ghost, uint32_t key);
