#include "observe/forecast_ring.h"

#include <assert.h>
#include <math.h>

/* A key's rank is its hash. The top bits decide its level, and the low 32 are its fingerprint. */
#define HALF_STEP UINT64_C(0xb504f333f9de6484) /* 2^64 over the root of 2 */

void forecast_ring_init(struct forecast_ring *ring)
{
    sem_init(&ring->filling, 0, 0);
    forecast_ring_set_lowest(ring, 0);
}

double forecast_weight(unsigned level)
{
    return (double)(UINT32_C(1) << level / 2) * (level % 2 ? M_SQRT2 : 1);
}

void forecast_ring_set_lowest(struct forecast_ring *ring, unsigned level)
{
    assert(level < FORECAST_LEVELS);
    uint64_t bound = (level % 2 ? HALF_STEP : UINT64_MAX) >> level / 2;
    if (load_relaxed(&ring->rank_bound) == bound)
        return;
    store_relaxed(&ring->lowest_level, level);
    store_relaxed(&ring->rank_bound, bound);
}

static unsigned level_of(uint64_t hash)
{
    unsigned zeros = __builtin_clzll(hash | 1);
    return MIN_OF(2 * zeros + (hash << zeros < HALF_STEP), FORECAST_LEVELS - 1u);
}

void forecast_ring_put(struct forecast_ring *ring, uint64_t hash, enum sampled_kind kind,
                       uint32_t item_size, cache_time expires, cache_time now)
{
    unsigned level = level_of(hash);
    if (level <
        load_relaxed(item_size ? &ring->levels[forecast_stratum(item_size)] : &ring->lowest_level))
        return;
    /* Acquire: pairs with the release in forecast_ring_pop(), so the reader is done with a place
     * before it is written again. The head is read after the tail, so it is never behind it. */
    uint32_t tail = atomic_load_explicit(&ring->tail, memory_order_acquire);
    uint32_t head = load_relaxed(&ring->head);
    do {
        if (head - tail >= FORECAST_RING_SIZE) {
            atomic_fetch_add_explicit(&ring->dropped, 1, memory_order_relaxed);
            return;
        }
    } while (!atomic_compare_exchange_weak_explicit(&ring->head, &head, head + 1,
                                                    memory_order_relaxed, memory_order_relaxed));
    struct sampled_request *request = &ring->requests[head % FORECAST_RING_SIZE];
    request->fingerprint = (uint32_t)hash;
    request->size = item_size;
    request->expires = expires;
    request->now = now;
    request->kind = kind;
    request->level = level;
    /* Release: pairs with the acquire in forecast_ring_peek(), which must see the whole request. */
    atomic_store_explicit(&request->stamp, (uint16_t)(head + 1), memory_order_release);
    if (head - tail == FORECAST_RING_SIZE / 4)
        sem_post(&ring->filling);
}

void forecast_ring_flush(struct forecast_ring *ring, cache_time when)
{
    assert(when != CACHE_NEVER);
    bool waits = when != CACHE_PAST;
    store_relaxed(&ring->flushes[1], 0);
    store_relaxed(&ring->flushes[waits], (uint64_t)when << 32 | load_relaxed(&ring->head));
}

const struct sampled_request *forecast_ring_peek(struct forecast_ring *ring)
{
    uint32_t tail = load_relaxed(&ring->tail);
    const struct sampled_request *request = &ring->requests[tail % FORECAST_RING_SIZE];
    return atomic_load_explicit(&request->stamp, memory_order_acquire) == (uint16_t)(tail + 1)
               ? request
               : NULL;
}

void forecast_ring_pop(struct forecast_ring *ring)
{
    atomic_store_explicit(&ring->tail, load_relaxed(&ring->tail) + 1, memory_order_release);
}

static bool take_flush(struct forecast_ring *ring, _Atomic uint64_t *place, cache_time now)
{
    uint64_t flush = load_relaxed(place);
    if (likely(!flush) || flush >> 32 > now)
        return false;
    /* The head is at most a ring ahead of the tail. Any other distance means that the tail is past
     * the flush, however far positions have wrapped since. */
    uint32_t ahead = (uint32_t)flush - load_relaxed(&ring->tail);
    return (!ahead || ahead > FORECAST_RING_SIZE) &&
           atomic_compare_exchange_strong_explicit(place, &flush, 0, memory_order_relaxed,
                                                   memory_order_relaxed);
}

bool forecast_ring_take_flush(struct forecast_ring *ring, cache_time now)
{
    return take_flush(ring, &ring->flushes[0], now) || take_flush(ring, &ring->flushes[1], now);
}
