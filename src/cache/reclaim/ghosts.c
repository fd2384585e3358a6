#include "cache/reclaim/ghosts.h"

#include <string.h>

/* A slot:  | fingerprint 20 | expiry time 20 | position 16 | class 8 |
 * In an empty one the class is 0. */
enum {
    POSITION_SHIFT = 8,
    EXPIRY_SHIFT = 24,
    EXPIRY_MASK = (1 << 20) - 1, /* the low bits of the time; 0 is never */
    FINGERPRINT_SHIFT = 64 - GHOST_FINGERPRINT_BITS,

    BYTES_PER_SLOT = 4096, /* of the limit: the table takes 0.2% of it, up to 512 KB */
    SLOTS_MAX = 1 << 16,
    UNITS_PER_LIMIT = 2048,   /* positions wrap after 32 times the limit */
    GENERATION_DIVISOR = 6,   /* a generation is this part of its class, */
    GENERATION_ITEMS_MIN = 4, /* but has room for so many ghosts */
};

bool ghosts_init(struct ghosts *ghosts, const struct table *table)
{
    size_t bytes = SLOTS_MAX * sizeof *ghosts->slots;
    if (!region_reserve(&ghosts->region, bytes, bytes))
        return false;
    ghosts->time = &table->time;
    ghosts->slots = (_Atomic uint64_t *)ghosts->region.base;
    return true;
}

void ghosts_destroy(struct ghosts *ghosts)
{
    region_destroy(&ghosts->region);
}

/* Slots and positions both depend on the limit, so the old ghosts cannot be kept. A reader without
 * the lock may still look at a slot of the old table, which stays readable. */
void ghosts_fit(struct ghosts *ghosts, struct budget *budget)
{
    uint64_t limit = load_relaxed(&budget->limit);
    if (ghosts->unit == limit / UNITS_PER_LIMIT)
        return;
    spinlock_lock(&ghosts->lock);
    int64_t before = (int64_t)ghosts_bytes(ghosts);
    region_discard(&ghosts->region, 0, ghosts->region.size);
    memset(ghosts->classes, 0, sizeof ghosts->classes);
    ghosts->unit = limit / UNITS_PER_LIMIT;
    store_relaxed(&ghosts->slot_count, MIN_OF(limit / BYTES_PER_SLOT, SLOTS_MAX));
    budget_charge(budget, (int64_t)ghosts_bytes(ghosts) - before);
    spinlock_unlock(&ghosts->lock);
}

static uint16_t position_of(const struct ghosts *ghosts, const struct class_ghosts *class)
{
    return class->evicted_bytes / ghosts->unit;
}

void ghosts_tune(struct ghosts *ghosts, unsigned class_id, uint64_t class_bytes,
                 uint32_t item_bytes, double share, uint64_t limit)
{
    uint32_t sampling = MAX_OF(MIN_OF(share, 1) * GHOST_SAMPLE_ALL, 1);
    uint64_t bytes_per_ghost = (uint64_t)item_bytes * GHOST_SAMPLE_ALL / sampling;
    uint64_t generation =
        MAX_OF(class_bytes / GENERATION_DIVISOR, bytes_per_ghost * GENERATION_ITEMS_MIN);
    struct class_ghosts *class = &ghosts->classes[class_id];
    spinlock_lock(&ghosts->lock);
    class->item_bytes = item_bytes;
    class->generation_length = MIN_OF(generation / ghosts->unit + 1, INT16_MAX / 2);
    class->reach = MIN_OF((limit - MIN_OF(class_bytes, limit)) / ghosts->unit, INT16_MAX);
    if (load_relaxed(&ghosts->sampling[class_id]) != sampling)
        store_relaxed(&ghosts->sampling[class_id], sampling);
    spinlock_unlock(&ghosts->lock);
}

struct ghost_report ghosts_report(struct ghosts *ghosts, unsigned class_id)
{
    struct class_ghosts *class = &ghosts->classes[class_id];
    spinlock_lock(&ghosts->lock);
    struct ghost_report report = {
        .count = {class->generation_counts[0] + class->generation_counts[1], class->count},
        .hits = {class->hits[GHOSTS_NEAR], class->hits[GHOSTS_ALL]},
    };
    class->hits[GHOSTS_NEAR] = class->hits[GHOSTS_ALL] = 0;
    spinlock_unlock(&ghosts->lock);
    return report;
}

/* Empties a slot. If it held a ghost, `hit` says whether that has earned its class a hit. */
static void clear_slot(struct ghosts *ghosts, _Atomic uint64_t *slot, bool hit)
{
    assert(spinlock_is_held(&ghosts->lock));
    uint64_t ghost = load_relaxed(slot);
    if (!(uint8_t)ghost)
        return;
    store_relaxed(slot, 0);
    struct class_ghosts *class = &ghosts->classes[(uint8_t)ghost];
    uint16_t now = position_of(ghosts, class);
    uint16_t depth = now - (uint16_t)(ghost >> POSITION_SHIFT);
    class->count--;
    class->hits[GHOSTS_ALL] += hit && depth <= class->reach;
    for (unsigned age = 0; age < 2; age++) {
        if (depth > (uint16_t)(now - class->generation_starts[age]))
            continue;
        /* Positions wrap, so a very old ghost may pass for a near one that was never counted. */
        class->generation_counts[age] -= class->generation_counts[age] > 0;
        class->hits[GHOSTS_NEAR] += hit;
        break;
    }
}

static bool has_expired(uint64_t ghost, cache_time now)
{
    uint32_t expires = ghost >> EXPIRY_SHIFT & EXPIRY_MASK;
    return expires && ((now - expires) & EXPIRY_MASK) <= EXPIRY_MASK / 2;
}

void ghosts_add(struct ghosts *ghosts, unsigned class_id, uint64_t hash, cache_time expires)
{
    /* An expiry time six days ahead or more is as good as none. */
    bool soon = expires != CACHE_NEVER && expires - timeline_now(ghosts->time) < EXPIRY_MASK / 2;
    uint64_t expiry = soon ? MAX_OF(expires & EXPIRY_MASK, 1) : 0;
    struct class_ghosts *class = &ghosts->classes[class_id];
    spinlock_lock(&ghosts->lock);
    _Atomic uint64_t *slot = ghosts_slot(ghosts, hash);
    clear_slot(ghosts, slot, false);

    uint64_t bytes =
        (uint64_t) class->item_bytes * GHOST_SAMPLE_ALL / load_relaxed(&ghosts->sampling[class_id]);
    class->evicted_bytes += bytes;
    add_relaxed(&ghosts->evicted_bytes, bytes);
    uint16_t position = position_of(ghosts, class);
    if ((uint16_t)(position - class->generation_starts[0]) >= class->generation_length) {
        class->generation_starts[1] = class->generation_starts[0];
        class->generation_counts[1] = class->generation_counts[0];
        class->generation_starts[0] = position;
        class->generation_counts[0] = 0;
    }
    class->generation_counts[0]++;
    class->count++;
    ghosts->any_expire |= soon;
    store_relaxed(slot, hash >> FINGERPRINT_SHIFT << FINGERPRINT_SHIFT | expiry << EXPIRY_SHIFT |
                            (uint64_t)position << POSITION_SHIFT | class_id);
    spinlock_unlock(&ghosts->lock);
}

void ghosts_remove(struct ghosts *ghosts, uint64_t hash, bool missed)
{
    /* A fingerprint of 0 matches every empty slot. */
    if (!ghosts_may_have(ghosts, hash) || !load_relaxed(ghosts_slot(ghosts, hash)))
        return;
    spinlock_lock(&ghosts->lock);
    _Atomic uint64_t *slot = ghosts_slot(ghosts, hash);
    if (ghosts_may_have(ghosts, hash))
        clear_slot(ghosts, slot,
                   missed && !has_expired(load_relaxed(slot), timeline_now(ghosts->time)));
    spinlock_unlock(&ghosts->lock);
}

void ghosts_expire(struct ghosts *ghosts)
{
    spinlock_lock(&ghosts->lock);
    bool needed = ghosts->any_expire, remaining = false;
    ghosts->any_expire = false;
    spinlock_unlock(&ghosts->lock);
    if (!needed)
        return;
    cache_time now = timeline_now(ghosts->time);
    const _Atomic uint64_t *end = ghosts->slots + load_relaxed(&ghosts->slot_count);
    for (_Atomic uint64_t *slot = ghosts->slots; slot < end; slot++) {
        uint64_t ghost = load_relaxed(slot);
        if (!has_expired(ghost, now)) {
            remaining |= ghost >> EXPIRY_SHIFT & EXPIRY_MASK;
            continue;
        }
        spinlock_lock(&ghosts->lock);
        if (load_relaxed(slot) == ghost)
            clear_slot(ghosts, slot, false);
        spinlock_unlock(&ghosts->lock);
    }
    spinlock_lock(&ghosts->lock);
    ghosts->any_expire |= remaining;
    spinlock_unlock(&ghosts->lock);
}
