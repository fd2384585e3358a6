/* The way from the workers to the forecast: which requests are sampled, and a ring that they wait
 * in. Any number of workers put requests in, and one thread takes them out. There is one ring for
 * all, so that a miss and the store that answers it stay in order though they reach two workers.
 *
 * A key is sampled by its hash, so it has all of its requests in the sample or none. Large items
 * are few and each matters more, so items are sorted into *strata* by size, and each stratum has a
 * *level* of its own: at level n, one key in 2^(n/2) is sampled. */
#pragma once

#include <semaphore.h>

#include "base/compiler.h"
#include "cache/ops.h"

enum {
    FORECAST_STRATA =
        10, /* up to 64 bytes, 128, and so on to 4 KB; then 16 KB, 64 KB, and the rest */
    FORECAST_LEVELS = 60,
    FORECAST_RING_SIZE = 2048,
};

enum sampled_kind {
    SAMPLED_HIT,
    SAMPLED_TOUCH, /* a hit that sets the expiry time */
    SAMPLED_MISS,
    SAMPLED_STORE,
    SAMPLED_CHANGE, /* a store that keeps the expiry time, such as an append */
    SAMPLED_DELETE,
};

struct sampled_request {
    uint32_t fingerprint;
    uint32_t size; /* of the item; 0 for a miss or a delete */
    cache_time expires;
    cache_time now;
    uint8_t kind;  /* enum sampled_kind */
    uint8_t level; /* the highest at which the key is sampled */
    /* The request's position plus one, once it is whole. */
    _Atomic uint16_t stamp;
};

struct forecast_ring {
    /* Workers read these often, and they rarely change. */
    _Atomic uint8_t levels[FORECAST_STRATA];
    _Atomic uint8_t lowest_level; /* in use: a miss or a delete does not show its stratum */
    _Atomic uint64_t rank_bound;  /* keys of that level have a rank below this */
    /* The latest flush that was immediate, and the one that is waiting for its time. Each has that
     * time above the position at which it came, or is 0. */
    _Atomic uint64_t flushes[2];

    _Alignas(CACHE_LINE) _Atomic uint32_t head;
    _Atomic uint64_t dropped;
    sem_t filling; /* is posted when the ring gets a quarter full */
    _Alignas(CACHE_LINE) _Atomic uint32_t tail;
    _Alignas(CACHE_LINE) struct sampled_request requests[FORECAST_RING_SIZE];
};

/* On a zeroed struct. Every key is sampled at first. */
void forecast_ring_init(struct forecast_ring *ring);

static inline unsigned forecast_stratum(uint32_t item_size)
{
    unsigned doublings = 32 - __builtin_clz((item_size - 1) | 63) - 6;
    return doublings <= 6 ? doublings : MIN_OF((doublings + 7) / 2, FORECAST_STRATA - 1u);
}

/* How many keys one that is sampled at this level stands for. */
double forecast_weight(unsigned level);
void forecast_ring_set_lowest(struct forecast_ring *ring, unsigned level);

/* The quick test, against a copy of `rank_bound`: false for a key that no stratum samples. */
static ALWAYS_INLINE bool forecast_may_sample(uint64_t rank_bound, const struct cache_key *key)
{
    return key->hash < rank_bound;
}

/* Never waits: if the ring is full, the request is dropped and counted. */
void forecast_ring_put(struct forecast_ring *ring, uint64_t hash, enum sampled_kind kind,
                       uint32_t item_size, cache_time expires, cache_time now);
void forecast_ring_flush(struct forecast_ring *ring, cache_time when);

/* The oldest request, or NULL. It stays in the ring until forecast_ring_pop(). */
const struct sampled_request *forecast_ring_peek(struct forecast_ring *ring);
void forecast_ring_pop(struct forecast_ring *ring);
/* True once for each flush: when its time has come, and all requests before it were popped. */
bool forecast_ring_take_flush(struct forecast_ring *ring, cache_time now);
