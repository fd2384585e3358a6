/* Exact LFU in constant time, as in Chauhan and Naciri, "Concurrent Network Cache": a list of the
 * frequencies that occur, lowest first, each with a list of its nodes, oldest first. A hit moves a
 * node to the next frequency.
 *
 * One lock guards the lists, and no hit waits for it. The paper gets there with lock-free lists,
 * which need a new node for every hit. Here a hit can be *noted* instead, in a counter in its node,
 * and applied later: when an eviction comes to the node, or when many have added up.
 *
 * While only one thread reads, it applies each hit at once, unless the lock is taken, so the order
 * is the textbook's. With several, that would pass the lists from core to core, so they note their
 * hits. The victim then still has the fewest hits, but need not be the oldest of those that do. */
#include <assert.h>
#include <limits.h>
#include <stdlib.h>

#include "policy/instance.h"
#include "policy/list.h"
#include "policy/thread.h"
#include "policy/types.h"

enum {
    NO_HITS = 0, /* the group of nodes without a hit: always there, and first in the ring */
    GROUPS_AT_FIRST = 16,
    /* Group numbers have 16 bits. That many different frequencies would take 2^31 hits. */
    GROUPS_MAX = UINT16_MAX + 1,
    /* With so many noted hits, each further one tries the lock. Only past 255 are hits lost. */
    APPLY_FROM = 128,
    MOVES_MAX = 512, /* nodes whose hits one evict() applies */
};

#define NO_READER 0U
#define MANY_READERS UINT_MAX

struct group {
    uint64_t hits;
    struct list list;
    uint16_t lower, higher; /* the ring of groups in use; free ones are chained by `higher` */
};

struct lfu {
    struct list_policy base;
    struct group *groups;
    uint32_t used, capacity;
    uint16_t first_free; /* the first free group, or NO_HITS if there is none */
    struct budget *budget;
    uint64_t moves;                               /* by evict() */
    _Alignas(CACHE_LINE) _Atomic unsigned reader; /* the number of the only thread to make hits */
};

static bool lfu_grow(struct lfu *lfu)
{
    uint32_t capacity = MAX_OF(lfu->capacity * 2, (uint32_t)GROUPS_AT_FIRST);
    struct group *groups =
        capacity <= GROUPS_MAX ? realloc(lfu->groups, capacity * sizeof *groups) : NULL;
    if (!groups)
        return false;
    budget_charge(lfu->budget, (int64_t)((capacity - lfu->capacity) * sizeof *groups));
    lfu->groups = groups;
    lfu->capacity = capacity;
    return true;
}

static struct policy *lfu_create(const struct policy_config *config)
{
    struct lfu *lfu = policy_allocate(&lfu_type, sizeof *lfu);
    if (!lfu)
        return NULL;
    list_policy_init(&lfu->base, config);
    lfu->budget = config->budget;
    if (!lfu_grow(lfu)) {
        free(lfu);
        return NULL;
    }
    lfu->groups[lfu->used++] = (struct group){0};
    return &lfu->base.policy;
}

static void lfu_destroy(struct policy *policy)
{
    struct lfu *lfu = (struct lfu *)policy;
    budget_charge(lfu->budget, -(int64_t)(lfu->capacity * sizeof *lfu->groups));
    free(lfu->groups);
    free(lfu);
}

/* Returns the group with `hits`, made if need be. The search goes up from the group `from`, which
 * has no more than that. Without memory it returns the nearest group below. */
static uint16_t lfu_find_group(struct lfu *lfu, uint16_t from, uint64_t hits)
{
    assert(lfu->groups[from].hits <= hits);
    uint16_t higher;
    while ((higher = lfu->groups[from].higher) != NO_HITS && lfu->groups[higher].hits <= hits)
        from = higher;
    if (lfu->groups[from].hits == hits)
        return from;

    uint16_t made = lfu->first_free;
    if (made != NO_HITS)
        lfu->first_free = lfu->groups[made].higher;
    else if (lfu->used < lfu->capacity || lfu_grow(lfu))
        made = (uint16_t)lfu->used++;
    else
        return from;
    lfu->groups[made] = (struct group){.hits = hits, .lower = from, .higher = higher};
    lfu->groups[from].higher = lfu->groups[higher].lower = made;
    return made;
}

static void lfu_join(struct lfu *lfu, node_id id, uint16_t group)
{
    assert(spinlock_is_held(&lfu->base.lock));
    lfu->base.nodes[id].group = group;
    list_append(&lfu->groups[group].list, lfu->base.nodes, id);
}

static void lfu_retire_if_empty(struct lfu *lfu, uint16_t index)
{
    struct group *group = &lfu->groups[index];
    if (index == NO_HITS || group->list.oldest != NODE_NONE)
        return;
    lfu->groups[group->lower].higher = group->higher;
    lfu->groups[group->higher].lower = group->lower;
    group->higher = lfu->first_free;
    lfu->first_free = index;
}

static uint8_t lfu_take_noted_hits(struct lfu *lfu, node_id id)
{
    _Atomic uint8_t *noted = &lfu->base.nodes[id].noted_hits;
    return load_relaxed(noted) ? atomic_exchange_explicit(noted, 0, memory_order_relaxed) : 0;
}

/* The node keeps its number of hits in `older`, for lfu_inherit(): its group may not last. */
static void lfu_drop(struct lfu *lfu, node_id id)
{
    assert(spinlock_is_held(&lfu->base.lock));
    struct list_node *node = &lfu->base.nodes[id];
    list_unlink(&lfu->groups[node->group].list, lfu->base.nodes, id);
    uint64_t hits = lfu->groups[node->group].hits + lfu_take_noted_hits(lfu, id);
    node->older = (node_id)MIN_OF(hits, (uint64_t)UINT32_MAX);
    lfu_retire_if_empty(lfu, node->group);
    store_relaxed(&node->holder, 0);
}

static bool lfu_insert_with_heat(struct policy *policy, node_id node, uint64_t hash, uint8_t heat)
{
    (void)hash;
    struct lfu *lfu = (struct lfu *)policy;
    assert(load_relaxed(&lfu->base.nodes[node].holder) == 0);
    spinlock_lock(&lfu->base.lock);
    store_relaxed(&lfu->base.nodes[node].noted_hits, 0); /* late ones, for an earlier item */
    store_relaxed(&lfu->base.nodes[node].holder, lfu->base.instance);
    lfu_join(lfu, node, lfu_find_group(lfu, NO_HITS, heat));
    spinlock_unlock(&lfu->base.lock);
    return false;
}

static bool lfu_insert(struct policy *policy, node_id node, uint64_t hash)
{
    return lfu_insert_with_heat(policy, node, hash, 0);
}

/* A group from which to search for `hits`: the one given, or the one that was below it when it was
 * retired. Either may have been reused since, and then the search starts from the lowest. */
static uint16_t lfu_search_start(const struct lfu *lfu, uint16_t index, uint64_t hits)
{
    if (lfu->groups[index].list.oldest == NODE_NONE)
        index = lfu->groups[index].lower;
    const struct group *group = &lfu->groups[index];
    return group->list.oldest != NODE_NONE && group->hits <= hits ? index : NO_HITS;
}

static bool lfu_inherit(struct policy *policy, node_id to, node_id from)
{
    struct lfu *lfu = (struct lfu *)policy;
    struct list_node *nodes = lfu->base.nodes;
    spinlock_lock(&lfu->base.lock);
    uint64_t hits = nodes[from].older;
    uint16_t group = lfu_find_group(lfu, lfu_search_start(lfu, nodes[from].group, hits), hits);
    node_id newer = nodes[from].newer;
    if (list_policy_holds(&lfu->base, newer) && nodes[newer].group == group) {
        nodes[to].group = group;
        list_insert_before(&lfu->groups[group].list, nodes, to, newer);
    } else {
        lfu_join(lfu, to, group);
    }
    store_relaxed(&nodes[to].noted_hits, 0);
    store_relaxed(&nodes[to].holder, lfu->base.instance);
    spinlock_unlock(&lfu->base.lock);
    return false;
}

static uint8_t lfu_heat(const struct policy *policy, node_id node)
{
    struct lfu *lfu = (struct lfu *)policy;
    spinlock_lock(&lfu->base.lock);
    uint64_t hits =
        list_policy_holds(&lfu->base, node) ? lfu->groups[lfu->base.nodes[node].group].hits : 0;
    spinlock_unlock(&lfu->base.lock);
    hits += load_relaxed(&lfu->base.nodes[node].noted_hits);
    return (uint8_t)MIN_OF(hits, (uint64_t)UINT8_MAX);
}

/* Moves a node up by its noted hits and `more`, to the new end of that frequency's list. */
static void lfu_apply_hits(struct lfu *lfu, node_id id, unsigned more)
{
    assert(list_policy_holds(&lfu->base, id));
    uint16_t from = lfu->base.nodes[id].group;
    uint64_t hits = lfu->groups[from].hits + lfu_take_noted_hits(lfu, id) + more;
    uint16_t to = lfu_find_group(lfu, from, hits);
    list_unlink(&lfu->groups[from].list, lfu->base.nodes, id);
    lfu_join(lfu, id, to);
    lfu_retire_if_empty(lfu, from);
}

/* Whether no other thread has ever made a hit. Two threads may both be told so at the very start,
 * which does no harm: they still have to get the lock. */
static bool lfu_is_only_reader(struct lfu *lfu)
{
    unsigned reader = load_relaxed(&lfu->reader), self = thread_number();
    if (likely(reader == self || reader == MANY_READERS))
        return reader == self;
    store_relaxed(&lfu->reader, reader == NO_READER ? self : MANY_READERS);
    return reader == NO_READER;
}

/* A node that was held when it was checked may be evicted just after. To the caller that is the
 * same as an eviction just after the call. */
static bool lfu_renew(struct policy *policy, node_id node)
{
    struct lfu *lfu = (struct lfu *)policy;
    if (!list_policy_holds(&lfu->base, node))
        return false;
    _Atomic uint8_t *noted_hits = &lfu->base.nodes[node].noted_hits;
    uint8_t noted = load_relaxed(noted_hits);
    /* Looking at the lock before trying it leaves its cache line with the holder. */
    if ((lfu_is_only_reader(lfu) || noted >= APPLY_FROM) && !spinlock_is_held(&lfu->base.lock) &&
        spinlock_try(&lfu->base.lock)) {
        bool held = list_policy_holds(&lfu->base, node);
        if (held)
            lfu_apply_hits(lfu, node, 1);
        spinlock_unlock(&lfu->base.lock);
        return held;
    }
    /* A plain store could bring back hits that another thread has applied meanwhile. */
    race_point();
    while (noted < UINT8_MAX &&
           !atomic_compare_exchange_weak_explicit(noted_hits, &noted, noted + 1,
                                                  memory_order_relaxed, memory_order_relaxed))
        continue;
    return true;
}

static void lfu_hit(struct policy *policy, node_id node)
{
    lfu_renew(policy, node);
}

static bool lfu_remove(struct policy *policy, node_id node)
{
    struct lfu *lfu = (struct lfu *)policy;
    spinlock_lock(&lfu->base.lock);
    bool held = list_policy_holds(&lfu->base, node);
    if (held)
        lfu_drop(lfu, node);
    spinlock_unlock(&lfu->base.lock);
    return held;
}

static uint64_t lfu_applied_hits(const struct lfu *lfu, node_id id)
{
    return lfu->groups[lfu->base.nodes[id].group].hits;
}

static node_id lfu_first(const struct lfu *lfu)
{
    const struct group *no_hits = &lfu->groups[NO_HITS];
    return no_hits->list.oldest ? no_hits->list.oldest : lfu->groups[no_hits->higher].list.oldest;
}

/* Noted hits only ever raise a node. So if the first node has none, no node has fewer hits in all.
 * After a long time of reads alone, most nodes may have some. The search then stops early, and the
 * victim is the node with the fewest hits among those that it moved. */
static size_t lfu_evict(struct policy *policy, node_id *victims, size_t wanted)
{
    struct lfu *lfu = (struct lfu *)policy;
    size_t found = 0, moves = 0;
    node_id coldest = NODE_NONE;
    spinlock_lock(&lfu->base.lock);
    for (node_id id; found < wanted && moves < MOVES_MAX && (id = lfu_first(lfu));) {
        if (load_relaxed(&lfu->base.nodes[id].noted_hits) == 0) {
            lfu_drop(lfu, id);
            victims[found++] = id;
            continue;
        }
        lfu_apply_hits(lfu, id, 0);
        moves++;
        if (found == 0 && (!coldest || lfu_applied_hits(lfu, id) < lfu_applied_hits(lfu, coldest)))
            coldest = id;
    }
    if (found == 0 && coldest) {
        lfu_drop(lfu, coldest);
        victims[found++] = coldest;
    }
    lfu->base.sweeps++;
    lfu->base.victims += found;
    lfu->moves += moves;
    spinlock_unlock(&lfu->base.lock);
    return found;
}

static void lfu_stats(const struct policy *policy, struct policy_stats *stats)
{
    struct lfu *lfu = (struct lfu *)policy;
    list_policy_stats(policy, stats);
    spinlock_lock(&lfu->base.lock);
    stats->steps += lfu->moves;
    stats->bytes = lfu->capacity * sizeof *lfu->groups;
    spinlock_unlock(&lfu->base.lock);
}

const struct policy_type lfu_type = {
    .name = "lfu",
    .summary = "exact LFU in constant time; it never forgets a frequency",
    .node_size = sizeof(struct list_node),
    .create = lfu_create,
    .destroy = lfu_destroy,
    .insert = lfu_insert,
    .hit = lfu_hit,
    .renew = lfu_renew,
    .remove = lfu_remove,
    .evict = lfu_evict,
    .inherit = lfu_inherit,
    .heat = lfu_heat,
    .insert_with_heat = lfu_insert_with_heat,
    .stats = lfu_stats,
};
