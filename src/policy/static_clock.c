/* Static CLOCK, the paper's section 3.3: a circular array of node ids (*slots*) and a packed array
 * of reference bits, paid for in advance for as many items as the cache could ever hold. Hits,
 * removals and sweeps take no lock, nor does an insert until its search reaches the end of the
 * array. A removal and a sweep may race for an item; a compare-and-swap on its slot lets only one
 * succeed.
 *
 * Any class may come to have all of the memory, so each reserves address space for that case, and
 * *opens* its slots a system page at a time. Charging every class for its worst case would waste
 * most of -m. So the classes share an account, which is charged once for the worst case of the
 * whole cache, and for more only if their open slots together ever come to more. */
#include <assert.h>
#include <stdlib.h>

#include "base/random.h"
#include "base/region.h"
#include "base/spinlock.h"
#include "policy/counters.h"
#include "policy/instance.h"
#include "policy/types.h"

/* What a slot holds, if not a node. */
enum {
    /* Not open. An insert that still has an old, larger extent cannot take such a slot. */
    CLOSED = 0,
    VACANT = 1,
};

enum {
    WORD_BITS = 64,
    SAMPLES = 64,        /* slots that are sampled to see how full the array is */
    CROWDED = 56,        /* with this many of them taken, searches get long: open more */
    RUN_SLOTS = 1024,    /* the most slots that a sweep takes from the hand at once */
    SWEEP_STEPS = 4096,  /* after this many nodes without a victim, bits are ignored */
    SWEEP_SLOTS = 65536, /* after this many slots, a sweep that has any victim ends */
    CLOSE_PAGES = 64,    /* the most pages that one call of maintain() closes */
};

#define NO_SLOT UINT32_MAX

struct slot_node {
    struct node_header header;
    _Atomic uint32_t slot; /* stays after the node has left, as the first guess for the next time */
};

/* The memory of the slots of all classes together. It lives in the first instance. */
struct account {
    struct spinlock lock; /* guards this struct, and every change of a class's extent */
    size_t prepaid, open; /* slots */
    struct budget *budget;
};

struct static_clock {
    struct policy policy;
    struct slot_node *nodes;
    _Atomic node_id *slots;
    _Atomic uint64_t *bits;
    _Atomic uint32_t extent; /* the number of open slots, which the hand goes round */
    uint32_t capacity, page_slots;
    struct region slot_region, bit_region;
    struct account *account;

    _Alignas(CACHE_LINE) _Atomic uint32_t hand;
    _Alignas(CACHE_LINE) _Atomic uint32_t cursor; /* where the search for a vacant slot goes on */
    uint64_t random;                              /* under the account's lock */
    struct account own_account;
    struct counters counters;
};

static int64_t account_bytes(const struct account *account)
{
    size_t slots = MAX_OF(account->prepaid, account->open);
    return (int64_t)(slots * sizeof(node_id) + slots / 8);
}

/* Relaxed: a thread that still uses the old extent finds CLOSED slots at worst, and skips them. */
static void static_clock_set_extent(struct static_clock *clock, uint32_t extent)
{
    assert(spinlock_is_held(&clock->account->lock));
    assert(extent <= clock->capacity);
    struct account *account = clock->account;
    int64_t before = account_bytes(account);
    account->open = account->open - load_relaxed(&clock->extent) + extent;
    budget_charge(account->budget, account_bytes(account) - before);
    store_relaxed(&clock->extent, extent);
}

static void static_clock_destroy(struct policy *policy)
{
    struct static_clock *clock = (struct static_clock *)policy;
    spinlock_lock(&clock->account->lock);
    static_clock_set_extent(clock, 0);
    spinlock_unlock(&clock->account->lock);
    budget_charge(clock->account->budget, -account_bytes(&clock->own_account));
    region_destroy(&clock->slot_region);
    region_destroy(&clock->bit_region);
    free(clock);
}

static struct policy *static_clock_create(const struct policy_config *config)
{
    struct static_clock *clock = policy_allocate(&static_clock_type, sizeof *clock);
    if (!clock)
        return NULL;
    clock->nodes = config->nodes;
    if (config->sibling) {
        clock->account = ((struct static_clock *)config->sibling)->account;
    } else {
        clock->account = &clock->own_account;
        clock->account->prepaid = config->max_items_total;
        clock->account->budget = config->budget;
        budget_charge(config->budget, account_bytes(clock->account));
    }

    size_t page_slots = region_page_size() / sizeof(node_id);
    size_t slots = MIN_OF(2 * policy_items_max(config) + page_slots, (size_t)NO_SLOT - RUN_SLOTS);
    clock->page_slots = (uint32_t)page_slots;
    clock->capacity = (uint32_t)(slots / page_slots * page_slots);
    if (!region_reserve(&clock->slot_region, clock->capacity * sizeof(node_id), 0) ||
        !region_reserve(&clock->bit_region, clock->capacity / 8, 0)) {
        static_clock_destroy(&clock->policy);
        return NULL;
    }
    clock->slots = (void *)clock->slot_region.base;
    clock->bits = (void *)clock->bit_region.base;
    return &clock->policy;
}

/* Bits are relaxed: they only steer the choice of a victim. */
static bool static_clock_bit(const struct static_clock *clock, uint32_t slot)
{
    return load_relaxed(&clock->bits[slot / WORD_BITS]) >> slot % WORD_BITS & 1;
}

static void static_clock_set_bit(struct static_clock *clock, uint32_t slot, bool value)
{
    if (static_clock_bit(clock, slot) == value)
        return;
    uint64_t mask = UINT64_C(1) << slot % WORD_BITS;
    if (value)
        atomic_fetch_or_explicit(&clock->bits[slot / WORD_BITS], mask, memory_order_relaxed);
    else
        atomic_fetch_and_explicit(&clock->bits[slot / WORD_BITS], ~mask, memory_order_relaxed);
}

/* Acquire and release: the thread that takes a node out of a slot sees all that the inserting
 * thread wrote before it put the node there. */
static bool static_clock_cas(struct static_clock *clock, uint32_t slot, node_id from, node_id to)
{
    race_point();
    return load_relaxed(&clock->slots[slot]) == from &&
           atomic_compare_exchange_strong_explicit(&clock->slots[slot], &from, to,
                                                   memory_order_acq_rel, memory_order_relaxed);
}

static bool static_clock_extend(struct static_clock *clock, size_t slots)
{
    return slots <= clock->capacity &&
           region_extend(&clock->slot_region, slots * sizeof(node_id), false) &&
           region_extend(&clock->bit_region, slots / 8, false);
}

/* The search for a vacant slot has reached `extent`. Opens another page if the array is crowded,
 * and otherwise restarts the search. Returns false if the array is crowded and cannot grow. */
static bool static_clock_wrap(struct static_clock *clock, uint32_t extent)
{
    bool has_room = true;
    spinlock_lock(&clock->account->lock);
    if (load_relaxed(&clock->extent) == extent) {
        unsigned taken = 0;
        for (unsigned i = 0; i < SAMPLES; i++)
            taken += load_relaxed(&clock->slots[random_below(&clock->random, extent)]) != VACANT;
        has_room = taken < CROWDED || static_clock_extend(clock, extent + clock->page_slots);
        if (taken < CROWDED || !has_room) {
            store_relaxed(&clock->cursor, 0);
        } else {
            for (uint32_t i = 0; i < clock->page_slots; i++)
                store_relaxed(&clock->slots[extent + i], VACANT);
            static_clock_set_extent(clock, extent + clock->page_slots);
        }
    }
    spinlock_unlock(&clock->account->lock);
    return has_room;
}

/* Returns NO_SLOT only if the system has no memory for more slots. */
static uint32_t static_clock_place(struct static_clock *clock, node_id id)
{
    uint32_t slot = load_relaxed(&clock->nodes[id].slot);
    if (slot < load_relaxed(&clock->extent) && static_clock_cas(clock, slot, VACANT, id))
        return slot;
    for (;;) {
        uint32_t extent = load_relaxed(&clock->extent);
        for (slot = load_relaxed(&clock->cursor); slot < extent; slot++) {
            if (static_clock_cas(clock, slot, VACANT, id)) {
                store_relaxed(&clock->cursor, slot + 1);
                return slot;
            }
        }
        store_relaxed(&clock->cursor, extent);
        if (!static_clock_wrap(clock, extent))
            return NO_SLOT;
    }
}

/* A new item usually takes its victim's slot, just behind the hand, and so has a whole lap in which
 * to be hit. One that lands less than half a lap ahead of the hand could be the very next victim,
 * so it starts with its bit set. That is not needed while the hand has yet to move. */
static bool static_clock_insert(struct policy *policy, node_id node, uint64_t hash)
{
    (void)hash;
    struct static_clock *clock = (struct static_clock *)policy;
    uint32_t slot = static_clock_place(clock, node);
    store_relaxed(&clock->nodes[node].slot, slot);
    if (slot != NO_SLOT) {
        uint32_t hand = load_relaxed(&clock->hand), extent = load_relaxed(&clock->extent);
        uint32_t ahead = slot >= hand ? slot - hand : slot + extent - hand;
        static_clock_set_bit(clock, slot, hand != 0 && ahead < extent / 2);
    }
    return false;
}

/* The slot that `from` has just left is the first guess for `to`, and still has the item's bit. */
static bool static_clock_inherit(struct policy *policy, node_id to, node_id from)
{
    struct static_clock *clock = (struct static_clock *)policy;
    uint32_t slot = load_relaxed(&clock->nodes[from].slot);
    bool was_hit = slot < load_relaxed(&clock->extent) && static_clock_bit(clock, slot);
    store_relaxed(&clock->nodes[to].slot, slot);
    slot = static_clock_place(clock, to);
    store_relaxed(&clock->nodes[to].slot, slot);
    if (slot != NO_SLOT)
        static_clock_set_bit(clock, slot, was_hit);
    return false;
}

static void static_clock_hit(struct policy *policy, node_id node)
{
    struct static_clock *clock = (struct static_clock *)policy;
    uint32_t slot = load_relaxed(&clock->nodes[node].slot);
    if (likely(slot < load_relaxed(&clock->extent)))
        static_clock_set_bit(clock, slot, true);
}

static uint8_t static_clock_heat(const struct policy *policy, node_id node)
{
    const struct static_clock *clock = (const struct static_clock *)policy;
    uint32_t slot = load_relaxed(&clock->nodes[node].slot);
    return slot < load_relaxed(&clock->extent) && static_clock_bit(clock, slot);
}

static bool static_clock_insert_with_heat(struct policy *policy, node_id node, uint64_t hash,
                                          uint8_t heat)
{
    static_clock_insert(policy, node, hash);
    if (heat > 0)
        static_clock_hit(policy, node);
    return false;
}

static bool static_clock_renew(struct policy *policy, node_id node)
{
    struct static_clock *clock = (struct static_clock *)policy;
    uint32_t slot = load_relaxed(&clock->nodes[node].slot);
    static_clock_hit(policy, node);
    race_point();
    return slot == NO_SLOT || load_relaxed(&clock->slots[slot]) == node;
}

static bool static_clock_remove(struct policy *policy, node_id node)
{
    struct static_clock *clock = (struct static_clock *)policy;
    uint32_t slot = load_relaxed(&clock->nodes[node].slot);
    return slot == NO_SLOT || static_clock_cas(clock, slot, node, VACANT);
}

/* Moves the hand over a run of slots that holds at most `wanted` likely victims, for this thread to
 * sweep. Relaxed: the hand only divides the work. If two runs overlap, the compare-and-swap on a
 * slot still gives its node to one thread. */
static uint32_t static_clock_take_run(struct static_clock *clock, uint32_t extent, size_t wanted,
                                      bool ignore_bits, uint32_t *start)
{
    uint32_t hand = load_relaxed(&clock->hand), end;
    do {
        *start = end = hand < extent ? hand : 0;
        uint32_t limit = MIN_OF(extent, end + RUN_SLOTS);
        for (size_t cold = 0; end < limit && cold < wanted; end++)
            cold += load_relaxed(&clock->slots[end]) >= NODE_FIRST &&
                    (ignore_bits || !static_clock_bit(clock, end));
        race_point();
    } while (!atomic_compare_exchange_weak_explicit(&clock->hand, &hand, end, memory_order_relaxed,
                                                    memory_order_relaxed));
    return end;
}

static size_t static_clock_evict(struct policy *policy, node_id *victims, size_t wanted)
{
    struct static_clock *clock = (struct static_clock *)policy;
    uint32_t extent = load_relaxed(&clock->extent);
    size_t found = 0, steps = 0;
    for (size_t passed = 0; found < wanted && passed < 2 * (size_t)extent;) {
        if (found > 0 && (steps >= SWEEP_STEPS || passed >= SWEEP_SLOTS))
            break;
        bool ignore_bits = found == 0 && (steps >= SWEEP_STEPS || passed >= extent);
        uint32_t slot;
        uint32_t end = static_clock_take_run(clock, extent, ignore_bits ? 1 : wanted - found,
                                             ignore_bits, &slot);
        for (passed += end - slot; slot < end && found < wanted; slot++) {
            node_id id = load_relaxed(&clock->slots[slot]);
            if (id < NODE_FIRST)
                continue;
            steps++;
            if (!ignore_bits && static_clock_bit(clock, slot))
                static_clock_set_bit(clock, slot, false);
            else if (static_clock_cas(clock, slot, id, VACANT))
                victims[found++] = id;
        }
    }
    counters_add_sweep(&clock->counters, steps, found);
    return found;
}

/* Closes the last page of slots if all are vacant. Inserts take no lock, so one could fill a slot
 * just after we found it vacant, and its node would be lost with the page. Each slot is therefore
 * closed by a compare-and-swap, and all are opened again if one fails. */
static bool static_clock_close_page(struct static_clock *clock)
{
    assert(spinlock_is_held(&clock->account->lock));
    uint32_t extent = load_relaxed(&clock->extent);
    if (extent == 0)
        return false;
    uint32_t start = extent - clock->page_slots, slot = start;
    while (slot < extent && static_clock_cas(clock, slot, VACANT, CLOSED))
        slot++;
    if (slot < extent) {
        while (slot > start)
            store_relaxed(&clock->slots[--slot], VACANT);
        return false;
    }
    static_clock_set_extent(clock, start);
    region_discard(&clock->slot_region, start * sizeof(node_id), extent * sizeof(node_id));
    return true;
}

static bool static_clock_maintain(struct policy *policy)
{
    struct static_clock *clock = (struct static_clock *)policy;
    bool closed = true;
    for (unsigned pages = 0; closed && pages < CLOSE_PAGES; pages++) {
        spinlock_lock(&clock->account->lock);
        closed = static_clock_close_page(clock);
        spinlock_unlock(&clock->account->lock);
    }
    return closed;
}

static void static_clock_stats(const struct policy *policy, struct policy_stats *stats)
{
    const struct static_clock *clock = (const struct static_clock *)policy;
    counters_read(&clock->counters, stats);
    spinlock_lock(&clock->account->lock);
    stats->bytes = (uint64_t)account_bytes(&clock->own_account);
    spinlock_unlock(&clock->account->lock);
}

const struct policy_type static_clock_type = {
    .name = "static-clock",
    .summary = "one-bit CLOCK on arrays sized for the most items that could fit",
    .node_size = sizeof(struct slot_node),
    .create = static_clock_create,
    .destroy = static_clock_destroy,
    .insert = static_clock_insert,
    .hit = static_clock_hit,
    .renew = static_clock_renew,
    .remove = static_clock_remove,
    .evict = static_clock_evict,
    .inherit = static_clock_inherit,
    .maintain = static_clock_maintain,
    .heat = static_clock_heat,
    .insert_with_heat = static_clock_insert_with_heat,
    .stats = static_clock_stats,
};
