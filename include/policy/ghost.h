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

enum {
    GHOST_SMALL_BUCKETS = 64
};

struct ghost {
    struct region region; /* buckets of four entries, newest first */
    _Atomic uint32_t buckets;
    _Atomic uint32_t time; /* in periods, which pass with evictions: see ghost.c */
    _Alignas(CACHE_LINE) _Atomic uint64_t evictions; /* since `time` last advanced */
    /* A table of so few buckets lies here, and spares a page of the region. */
    _Alignas(CACHE_LINE) _Atomic uint64_t small[GHOST_SMALL_BUCKETS];
};

/* On a zeroed struct. It remembers nothing until it is resized. */
bool ghost_init(struct ghost *ghost, size_t most_entries);
void ghost_destroy(struct ghost *ghost);

/* Keys then map to other buckets, so nearly all are forgotten. One thread at a time. */
void ghost_resize(struct ghost *ghost, size_t entries);
size_t ghost_bytes(const struct ghost *ghost);

/* What the table uses of a key's hash. The two parts come from different bits, so fingerprints tell
 * keys apart equally well in a table of any size, up to an entry for every possible node. */
struct ghost_key {
    uint32_t place;       /* 31 bits, which choose the bucket */
    uint16_t fingerprint; /* 10 bits, never 0 */
};

static inline struct ghost_key ghost_key(uint64_t hash)
{
    uint64_t mixed = hash * 0x9e3779b97f4a7c15;
    uint16_t fingerprint = mixed >> 23 & 1023;
    return (struct ghost_key){(uint32_t)(mixed >> 33), fingerprint ? fingerprint : 1};
}

static inline _Atomic uint64_t *ghost_bucket(struct ghost *ghost, struct ghost_key key)
{
    uint32_t count = load_relaxed(&ghost->buckets);
    _Atomic uint64_t *buckets =
        count <= GHOST_SMALL_BUCKETS ? ghost->small : (_Atomic uint64_t *)ghost->region.base;
    return &buckets[(uint64_t)key.place * count >> 31];
}

/* Advances the table's time for a batch of evictions from a class that holds `items`. */
void ghost_advance(struct ghost *ghost, size_t evictions, size_t items);

void ghost_add(struct ghost *ghost, struct ghost_key key);

/* Looks a key up and forgets it. */
enum ghost_age ghost_take(struct ghost *ghost, struct ghost_key key);
