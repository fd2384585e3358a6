/* A ghost table: it remembers roughly which keys were evicted lately, in two bytes each.
 *
 * It takes no lock. A race, or a clash of fingerprints (one look-up in 250), gives a wrong answer,
 * which only puts an item in the wrong queue. A look-up that races with a resize cannot fault,
 * because the region stays mapped at its largest size. */
#pragma once

#include "base/region.h"
#include "policy/policy.h"

enum ghost_age {
    GHOST_UNKNOWN,
    GHOST_OLD,
    GHOST_RECENT, /* among the last evictions, as many as a tenth of the class */
};

struct ghost {
    struct region region; /* buckets of four entries, newest first */
    _Atomic uint32_t buckets;
    _Atomic uint32_t time; /* in periods, which pass with evictions: see ghost.c */
    _Alignas(CACHE_LINE) _Atomic uint64_t evictions; /* since `time` last advanced */
};

/* On a zeroed struct. It remembers nothing until it is resized. */
bool ghost_init(struct ghost *ghost, size_t most_entries);
void ghost_destroy(struct ghost *ghost);

/* Keys then map to other buckets, so nearly all are forgotten. One thread at a time. */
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

/* Advances the table's time for a batch of evictions from a class that holds `items`. */
void ghost_advance(struct ghost *ghost, size_t evictions, size_t items);

void ghost_add(struct ghost *ghost, uint32_t key);

/* Looks a key up and forgets it. */
enum ghost_age ghost_take(struct ghost *ghost, uint32_t key);
