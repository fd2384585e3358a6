/* Bag-LRU (Wiggins and Langston, Intel 2012), as the NbQ-CLOCK paper describes it. Nodes lie in
 * *bags*, singly linked lists that are numbered in order of time. An insert appends to the newest
 * bag without a lock. A hit moves nothing: it writes the newest bag's number into the node's
 * `bag`. The *cleaner*, which is maintain(), later moves nodes to the bags that they name. An
 * eviction locks, takes from the oldest bag, and moves the nodes that the cleaner has not reached.
 *
 * Nodes have the states of policy/nbq.h, but are in no queue: `link` is the id of the next node in
 * the bag. An overwrite or a revival leaves a count, which saves the node from eviction once. */
#include <assert.h>
#include <sched.h>

#include "base/spinlock.h"
#include "policy/instance.h"
#include "policy/nbq.h"
#include "policy/types.h"

enum {
    BAGS = 512,           /* when all are in use, the oldest two become one */
    BAGS_FOR_ALL = 256,   /* a bag is full after inserts of 1/256 of the nodes */
    CLEANED_PART = 8,     /* a pass of the cleaner covers the oldest eighth of the bags */
    BAGS_PER_PASS = 16,   /* bags that are opened between two passes */
    CLEANER_STEPS = 1024, /* in one call of maintain() */
    LOCKED_STEPS = 64,    /* of a walk, before it lets go of the lock */
    IDLE_CALLS = 8,       /* calls of maintain() without an insert, before it opens a bag */
};

struct bag {
    node_id first, last;
};

/* A place in the bags: after `previous`, or at the start of the bag. */
struct cursor {
    uint16_t bag;
    node_id previous;
};

enum {
    CLEANER,
    PURGER,
    CURSORS
};

struct bag_lru {
    struct nbq nbq;
    _Atomic uint16_t newest;        /* bags are numbered modulo 2^16; changes under the lock */
    _Atomic bool hit_since_opening; /* some node has been hit since the newest bag was opened */

    /* Committed nodes that have yet to be appended, under the lock, to the newest bag. They form a
     * chain: its first node << 32 | its last, or 0 for none. */
    _Alignas(CACHE_LINE) _Atomic uint64_t incoming;
    _Atomic uint64_t committed; /* nodes, ever */
    _Atomic uint64_t full_at;   /* the value of `committed` that fills the newest bag */

    /* Guards the fields down to `bags`, and the links of the nodes in bags. */
    _Alignas(CACHE_LINE) struct spinlock lock;
    uint16_t oldest;
    uint64_t unlinked; /* nodes that have left for good, ever */
    struct cursor cursors[CURSORS];
    struct bag bags[BAGS];

    /* Only maintain() uses these, from one thread. */
    bool cleaning;
    uint16_t newest_at_pass;
    unsigned idle_calls;
    uint64_t committed_seen;
};

static struct policy *bag_lru_create(const struct policy_config *config)
{
    struct bag_lru *lru = policy_allocate(&bag_lru_type, sizeof *lru);
    if (!lru)
        return NULL;
    nbq_init(&lru->nbq, config, 0);
    return &lru->nbq.policy;
}

/* Appends a chain to a bag. This and the functions down to bag_lru_walk() need the lock. */
static void bag_lru_append(struct bag_lru *lru, uint16_t number, struct bag chain)
{
    assert(spinlock_is_held(&lru->lock));
    struct bag *bag = &lru->bags[number % BAGS];
    if (chain.first == NODE_NONE)
        return;
    if (bag->first == NODE_NONE)
        bag->first = chain.first;
    else
        store_relaxed(&lru->nbq.nodes[bag->last].link, chain.first);
    bag->last = chain.last;
}

static void bag_lru_collect_incoming(struct bag_lru *lru)
{
    /* Acquire: pairs with the compare-and-swap in bag_lru_commit(), which published the links. */
    uint64_t chain = atomic_exchange_explicit(&lru->incoming, 0, memory_order_acquire);
    bag_lru_append(lru, load_relaxed(&lru->newest), (struct bag){chain >> 32, (node_id)chain});
}

/* Puts the oldest bag's nodes, if any, before those of the next. */
static void bag_lru_retire_oldest(struct bag_lru *lru)
{
    uint16_t old = lru->oldest++;
    bag_lru_append(lru, old, lru->bags[lru->oldest % BAGS]);
    lru->bags[lru->oldest % BAGS] = lru->bags[old % BAGS];
    lru->bags[old % BAGS] = (struct bag){0};
    for (size_t i = 0; i < CURSORS; i++)
        if (lru->cursors[i].bag == old)
            lru->cursors[i].bag = lru->oldest;
}

static void bag_lru_open_bag(struct bag_lru *lru)
{
    assert(spinlock_is_held(&lru->lock));
    bag_lru_collect_incoming(lru);
    uint16_t newest = load_relaxed(&lru->newest) + 1;
    if ((uint16_t)(newest - lru->oldest) == BAGS)
        bag_lru_retire_oldest(lru);
    store_relaxed(&lru->newest, newest);
    store_relaxed(&lru->hit_since_opening, false);
    uint64_t committed = load_relaxed(&lru->committed);
    store_relaxed(&lru->full_at, committed + (committed - lru->unlinked) / BAGS_FOR_ALL);
}

/* Returns the node at a cursor, or NODE_NONE at the end of its bag. */
static node_id bag_lru_peek(const struct bag_lru *lru, struct cursor at)
{
    const struct bag *bag = &lru->bags[at.bag % BAGS];
    if (at.previous == NODE_NONE || at.previous == bag->last)
        return at.previous == NODE_NONE ? bag->first : NODE_NONE;
    /* This node is not the last, so it has a successor. But bag_lru_commit() first publishes a
     * chain and then links it to the node before, and may be between the two. Acquire: pairs with
     * its store of that link. */
    node_id next;
    while (!(next = atomic_load_explicit(&lru->nbq.nodes[at.previous].link, memory_order_acquire)))
        sched_yield();
    return next;
}

static void bag_lru_unlink(struct bag_lru *lru, struct cursor at, node_id id)
{
    assert(spinlock_is_held(&lru->lock));
    struct bag *bag = &lru->bags[at.bag % BAGS];
    node_id next = bag_lru_peek(lru, (struct cursor){at.bag, id});
    __builtin_prefetch(&lru->nbq.nodes[next], 1);
    if (at.previous == NODE_NONE)
        bag->first = next;
    else
        store_relaxed(&lru->nbq.nodes[at.previous].link, next);
    if (next == NODE_NONE)
        bag->last = at.previous;
    for (size_t i = 0; i < CURSORS; i++)
        if (lru->cursors[i].previous == id)
            lru->cursors[i].previous = at.previous;
}

/* The bag where a node belongs: the one that its `bag` names, unless it already lies in a newer
 * one. Bag numbers wrap, so they are compared by their distance from the newest. */
static uint16_t bag_lru_target_bag(const struct bag_lru *lru, node_id id, uint16_t lies_in)
{
    uint16_t newest = load_relaxed(&lru->newest), named = load_relaxed(&lru->nbq.nodes[id].bag);
    return (uint16_t)(newest - named) < (uint16_t)(newest - lies_in) ? named : lies_in;
}

/* Frees an unlinked node and returns 1 if it is dead. Otherwise appends it to a bag. */
static size_t bag_lru_free_or_append(struct bag_lru *lru, node_id id, uint16_t bag)
{
    if (nbq_free_if_dead(&lru->nbq.nodes[id]))
        return 1;
    bag_lru_append(lru, bag, (struct bag){id, id});
    return 0;
}

/* Moves a cursor over `steps` nodes and frees the dead ones. The purger's cursor goes through all
 * bags and starts again. The cleaner's covers only the oldest, and also moves nodes to the bags
 * where they belong. Returns false if the cleaner's pass has ended, or the purger ran out of
 * nodes. */
static bool bag_lru_walk(struct bag_lru *lru, size_t walker, size_t steps)
{
    assert(spinlock_is_held(&lru->lock));
    struct cursor *at = &lru->cursors[walker];
    uint16_t newest = load_relaxed(&lru->newest);
    uint16_t span = (uint16_t)(newest - lru->oldest) / (walker == CLEANER ? CLEANED_PART : 1);
    size_t dropped = 0, ends = 0;
    while (steps > 0 && ends < (walker == CLEANER ? 1U : 2U)) {
        node_id id = bag_lru_peek(lru, *at);
        if (id == NODE_NONE) {
            bool at_end = (uint16_t)(at->bag - lru->oldest) >= span;
            *at = (struct cursor){at_end ? lru->oldest : at->bag + 1, NODE_NONE};
            ends += at_end;
            continue;
        }
        steps--;
        uint16_t target = walker == CLEANER ? bag_lru_target_bag(lru, id, at->bag) : at->bag;
        if (target != at->bag || load_relaxed(&lru->nbq.nodes[id].mark.state) == NBQ_DEAD) {
            bag_lru_unlink(lru, *at, id);
            dropped += bag_lru_free_or_append(lru, id, target);
        } else {
            at->previous = id;
        }
    }
    lru->unlinked += dropped;
    counters_add_dead(&lru->nbq.counters, -(int64_t)dropped);
    return steps == 0;
}

/* Relaxed: a late or lost write puts a node in a slightly wrong bag. */
static void bag_lru_hit(struct policy *policy, node_id node)
{
    struct bag_lru *lru = (struct bag_lru *)policy;
    uint16_t newest = load_relaxed(&lru->newest);
    if (load_relaxed(&lru->nbq.nodes[node].bag) == newest)
        return;
    store_relaxed(&lru->nbq.nodes[node].bag, newest);
    if (unlikely(!load_relaxed(&lru->hit_since_opening)))
        store_relaxed(&lru->hit_since_opening, true);
}

static bool bag_lru_insert(struct policy *policy, node_id node, uint64_t hash)
{
    (void)hash;
    struct bag_lru *lru = (struct bag_lru *)policy;
    store_relaxed(&lru->nbq.nodes[node].bag, load_relaxed(&lru->newest));
    return nbq_hold(&lru->nbq, node, 0);
}

/* A commit would put the node in the newest bag, so it goes straight to the one that it names. */
static bool bag_lru_inherit(struct policy *policy, node_id to, node_id from)
{
    struct bag_lru *lru = (struct bag_lru *)policy;
    struct queue_node *nodes = lru->nbq.nodes;
    store_relaxed(&nodes[to].bag, load_relaxed(&nodes[from].bag));
    if (!nbq_hold(&lru->nbq, to, load_relaxed(&nodes[from].mark.count)))
        return false;
    spinlock_lock(&lru->lock);
    atomic_fetch_add_explicit(&lru->committed, 1, memory_order_relaxed);
    bag_lru_append(lru, bag_lru_target_bag(lru, to, lru->oldest), (struct bag){to, to});
    spinlock_unlock(&lru->lock);
    return false;
}

static void bag_lru_commit(struct policy *policy, const node_id *ids, size_t count)
{
    struct bag_lru *lru = (struct bag_lru *)policy;
    struct queue_node *nodes = lru->nbq.nodes;
    if (count == 0)
        return;
    for (size_t i = 0; i < count; i++)
        store_relaxed(&nodes[ids[i]].link, i + 1 < count ? ids[i + 1] : NODE_NONE);
    /* Counted before they are published. Otherwise an eviction could count them as unlinked first,
     * and `committed - unlinked` would wrap below zero. */
    uint64_t committed = atomic_fetch_add_explicit(&lru->committed, count, memory_order_relaxed);

    /* Release publishes the chain. Acquire: the thread that added the old last node cleared its
     * link, and that must not land after we set it below. There is no ABA problem: if the same
     * first and last nodes have come again, appending to that last node is still right. */
    uint64_t old = load_relaxed(&lru->incoming);
    do
        race_point();
    while (!atomic_compare_exchange_weak_explicit(&lru->incoming, &old,
                                                  (old ? old >> 32 : ids[0]) << 32 | ids[count - 1],
                                                  memory_order_acq_rel, memory_order_relaxed));
    race_point();
    if (old)
        atomic_store_explicit(&nodes[(node_id)old].link, ids[0], memory_order_release);

    if (committed + count > load_relaxed(&lru->full_at) && spinlock_try(&lru->lock)) {
        bag_lru_open_bag(lru);
        spinlock_unlock(&lru->lock);
    }
}

static bool bag_lru_renew(struct policy *policy, node_id node)
{
    bag_lru_hit(policy, node);
    return nbq_renew(policy, node);
}

/* Returns the first node of the oldest bag that has any, or NODE_NONE. */
static node_id bag_lru_first(struct bag_lru *lru)
{
    assert(spinlock_is_held(&lru->lock));
    while (lru->bags[lru->oldest % BAGS].first == NODE_NONE) {
        if (lru->oldest == load_relaxed(&lru->newest)) {
            bag_lru_collect_incoming(lru);
            break;
        }
        bag_lru_retire_oldest(lru);
    }
    return lru->bags[lru->oldest % BAGS].first;
}

static size_t bag_lru_evict(struct policy *policy, node_id *victims, size_t wanted)
{
    struct bag_lru *lru = (struct bag_lru *)policy;
    struct queue_node *nodes = lru->nbq.nodes;
    struct nbq_sweep sweep = {.victims = victims, .wanted = wanted};
    spinlock_lock(&lru->lock);
    while (sweep.found < wanted && sweep.steps < NBQ_SWEEP_STEPS) {
        node_id id = bag_lru_first(lru);
        if (id == NODE_NONE)
            break;
        bag_lru_unlink(lru, (struct cursor){lru->oldest, NODE_NONE}, id);
        uint16_t target = bag_lru_target_bag(lru, id, lru->oldest);
        bool last_step = ++sweep.steps == NBQ_SWEEP_STEPS && sweep.found == 0;
        if (last_step ? nbq_force_claim(&sweep, nodes, id)
                      : target == lru->oldest && nbq_claim(&sweep, nodes, id))
            continue;
        store_relaxed(&nodes[id].mark.count, 0);
        sweep.dropped += bag_lru_free_or_append(lru, id, target);
    }
    lru->unlinked += sweep.found + sweep.dropped;
    spinlock_unlock(&lru->lock);
    return nbq_sweep_end(&lru->nbq, &sweep);
}

/* Lets go of the lock every few steps, so that a long walk does not hold up evictions. */
static bool bag_lru_walk_in_slices(struct bag_lru *lru, size_t walker, size_t steps)
{
    bool more = true;
    for (size_t slice; more && steps > 0; steps -= slice) {
        slice = MIN_OF(steps, (size_t)LOCKED_STEPS);
        spinlock_lock(&lru->lock);
        bag_lru_collect_incoming(lru);
        more = bag_lru_walk(lru, walker, slice);
        spinlock_unlock(&lru->lock);
    }
    return more;
}

static void bag_lru_purge(struct policy *policy, size_t steps)
{
    struct bag_lru *lru = (struct bag_lru *)policy;
    spinlock_lock(&lru->lock);
    size_t nodes = load_relaxed(&lru->committed) - lru->unlinked;
    spinlock_unlock(&lru->lock);
    bag_lru_walk_in_slices(lru, PURGER, MIN_OF(steps, nodes));
}

/* Returns whether the cleaner should start a pass: only after hits, and once several bags have been
 * opened. While nothing is inserted it opens them itself, so that hits still tell old from new. */
static bool bag_lru_needs_cleaning(struct bag_lru *lru)
{
    uint64_t committed = load_relaxed(&lru->committed);
    lru->idle_calls = committed == lru->committed_seen ? lru->idle_calls + 1 : 0;
    lru->committed_seen = committed;
    if (!load_relaxed(&lru->hit_since_opening))
        return false;
    if (lru->idle_calls >= IDLE_CALLS) {
        lru->idle_calls = 0;
        spinlock_lock(&lru->lock);
        bag_lru_open_bag(lru);
        spinlock_unlock(&lru->lock);
    }
    uint16_t newest = load_relaxed(&lru->newest);
    if ((uint16_t)(newest - lru->newest_at_pass) < BAGS_PER_PASS)
        return false;
    lru->newest_at_pass = newest;
    return true;
}

static bool bag_lru_maintain(struct policy *policy)
{
    struct bag_lru *lru = (struct bag_lru *)policy;
    if (lru->cleaning || bag_lru_needs_cleaning(lru))
        lru->cleaning = bag_lru_walk_in_slices(lru, CLEANER, CLEANER_STEPS);
    return lru->cleaning;
}

const struct policy_type bag_lru_type = {
    .name = "bag-lru",
    .summary = "LRU in time-ordered bags: lock-free hits and inserts, and a cleaner",
    .node_size = sizeof(struct queue_node),
    .create = bag_lru_create,
    .destroy = policy_free,
    .insert = bag_lru_insert,
    .commit = bag_lru_commit,
    .hit = bag_lru_hit,
    .renew = bag_lru_renew,
    .remove = nbq_remove,
    .evict = bag_lru_evict,
    .inherit = bag_lru_inherit,
    .purge = bag_lru_purge,
    .is_idle = nbq_is_idle,
    .maintain = bag_lru_maintain,
    .stats = nbq_stats,
};
