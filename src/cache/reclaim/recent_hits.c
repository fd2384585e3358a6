#include "cache/reclaim/recent_hits.h"

#include <stdlib.h>

#include "base/compiler.h"

enum {
    HITS_NEEDED = 3,
    WINDOW_DIVISOR = 4,
    LIMIT_PER_SLOT = 8 << 10,
    SLOTS_MAX = 1 << 20,
    CLOCK_SHIFT = 8, /* the clock counts the bytes that were served, in units of 256 */
};

struct slot {
    uint32_t at;
    uint16_t fingerprint;
    uint16_t hits;
};

struct recent_hits {
    uint32_t slot_count;
    uint32_t window;
    _Atomic uint32_t clock;
    _Alignas(uint64_t) _Atomic struct slot slots[];
};

struct recent_hits *recent_hits_create(uint64_t limit)
{
    uint32_t count = MIN_OF(limit / LIMIT_PER_SLOT, SLOTS_MAX);
    struct recent_hits *recent = calloc(1, sizeof *recent + count * sizeof *recent->slots);
    if (recent) {
        recent->slot_count = count;
        recent->window = MIN_OF(limit / WINDOW_DIVISOR >> CLOCK_SHIFT, INT32_MAX);
    }
    return recent;
}

void recent_hits_destroy(struct recent_hits *recent)
{
    free(recent);
}

size_t recent_hits_bytes(const struct recent_hits *recent)
{
    return recent->slot_count * sizeof *recent->slots;
}

bool recent_hits_note(struct recent_hits *recent, uint64_t hash, uint32_t length)
{
    uint32_t now = atomic_fetch_add_explicit(&recent->clock, (length >> CLOCK_SHIFT) + 1,
                                             memory_order_relaxed);
    _Atomic struct slot *place = &recent->slots[(hash & UINT32_MAX) * recent->slot_count >> 32];
    struct slot seen = load_relaxed(place), next = {now, hash >> 48, 1};
    if (seen.fingerprint == next.fingerprint && now - seen.at < recent->window)
        next.hits += seen.hits;
    bool comes_back = next.hits >= HITS_NEEDED;
    if (comes_back)
        next.hits = 0;
    store_relaxed(place, next);
    return comes_back;
}
