#include "policy/ghost.h"

/* An entry has 16 bits: a fingerprint of the key, never 0, above the time of the eviction. A bucket
 * is one word of four entries, and a new entry shifts the oldest out. */
enum {
    WAYS = 4,
    ENTRY_BITS = 16,
    TIME_BITS = 6,
    TIME_MASK = (1 << TIME_BITS) - 1,
    PERIODS = 25, /* how many pass while a class evicts as many items as it holds */
    /* The current period is half over on average, so these cover 2.5 of 25: a tenth. */
    RECENT_PERIODS = 3,
};

#define EACH_ENTRY UINT64_C(0x0001000100010001)

bool ghost_init(struct ghost *ghost, size_t most_entries)
{
    size_t page = region_page_size();
    return region_reserve(&ghost->region, (most_entries * (ENTRY_BITS / 8) / page + 1) * page, 0);
}

void ghost_destroy(struct ghost *ghost)
{
    region_destroy(&ghost->region);
}

size_t ghost_bytes(const struct ghost *ghost)
{
    size_t page = region_page_size();
    size_t buckets = load_relaxed(&ghost->buckets);
    return buckets <= GHOST_SMALL_BUCKETS ? 0
                                          : (buckets * sizeof(uint64_t) + page - 1) / page * page;
}

void ghost_resize(struct ghost *ghost, size_t entries)
{
    size_t before = ghost_bytes(ghost);
    size_t buckets = MIN_OF((entries + WAYS - 1) / WAYS, ghost->region.size / sizeof(uint64_t));
    if (!region_extend(&ghost->region, buckets * sizeof(uint64_t), false))
        return; /* it stays as it is, and remembers fewer keys than it should */
    store_relaxed(&ghost->buckets, (uint32_t)buckets);
    region_discard(&ghost->region, ghost_bytes(ghost), before);
}

void ghost_advance(struct ghost *ghost, size_t evictions, size_t items)
{
    if (evictions == 0)
        return;
    uint64_t period = items / PERIODS + 1, count = load_relaxed(&ghost->evictions) + evictions;
    if (count >= period) {
        add_relaxed(&ghost->time, (uint32_t)(count / period));
        count %= period;
    }
    store_relaxed(&ghost->evictions, count);
}

static uint16_t ghost_fingerprint(struct ghost_key key)
{
    return (uint16_t)(key.fingerprint << TIME_BITS);
}

void ghost_add(struct ghost *ghost, struct ghost_key key)
{
    if (load_relaxed(&ghost->buckets) == 0)
        return;
    _Atomic uint64_t *bucket = ghost_bucket(ghost, key);
    uint64_t entry = ghost_fingerprint(key) | (load_relaxed(&ghost->time) & TIME_MASK);
    store_relaxed(bucket, load_relaxed(bucket) << ENTRY_BITS | entry);
}

enum ghost_age ghost_take(struct ghost *ghost, struct ghost_key key)
{
    if (load_relaxed(&ghost->buckets) == 0)
        return GHOST_UNKNOWN;
    _Atomic uint64_t *bucket = ghost_bucket(ghost, key);
    uint64_t entries = load_relaxed(bucket);
    /* Compares all four entries at once. The XOR turns a matching entry into 0, and only 0 goes
     * from a clear top bit to a set one when 1 is subtracted. The borrow can give a false match
     * above a true one, so only the lowest is used. */
    uint64_t rest = (entries ^ ghost_fingerprint(key) * EACH_ENTRY) & ~(TIME_MASK * EACH_ENTRY);
    uint64_t matches = (rest - EACH_ENTRY) & ~rest & EACH_ENTRY << (ENTRY_BITS - 1);
    if (matches == 0)
        return GHOST_UNKNOWN;

    unsigned shift = (unsigned)__builtin_ctzll(matches) - (ENTRY_BITS - 1);
    uint64_t newer = (UINT64_C(1) << shift) - 1;
    store_relaxed(bucket, (entries & newer) | (entries >> ENTRY_BITS & ~newer));
    uint64_t age = (load_relaxed(&ghost->time) - (entries >> shift)) & TIME_MASK;
    return age < RECENT_PERIODS ? GHOST_RECENT : GHOST_OLD;
}
