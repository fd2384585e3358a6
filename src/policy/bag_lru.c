/* Bag-LRU (Wiggins and Langston, Intel 2012), as the NbQ-CLOCK paper describes it: singly linked
 * bags in order of time. An insert appends to the newest bag without a lock, and a hit only writes
 * the newest bag's number into the node. The cleaner, maintain(), moves nodes to the bags that they
 * name; an eviction takes the lock and the oldest bag, and moves what the cleaner has not.
 *
 * Nodes live and die as in policy/nbq.h. `spare` is the bag that a node names, and `link` the next
 * node of the bag that it lies in. A count, left by an overwrite or a revival, spares it once. */
#include <sched.h>

#include "base/spinlock.h"
#include "policy/nbq.h"
#include "policy/types.h"

enum {
    BAGS = 512,           /* when all are in use, the oldest two become one */
    BAGS_FOR_ALL = 256,   /* a bag is full when it has taken in this part of the nodes */
    CLEANED_PART = 8,     /* a pass of the cleaner covers the oldest eighth of the bags */
    BAGS_PER_PASS = 16,   /* are opened from one pass to the next */
    CLEANER_STEPS = 1024, /* in one slice */
    QUIET_CALLS = 8,      /* of maintain() without an insert, to open a bag */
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
    _Atomic uint16_t newest; /* bags are numbered modulo 2^16; changes under the lock */
    _Atomic bool stirred;    /* some node has been hit since the newest bag was opened */

    /* The end of the newest bag, where inserts go: the first node << 32 | the last, or 0. */
    _Alignas(CACHE_LINE) _Atomic uint64_t arrivals;
    _Atomic uint64_t committed;
    _Atomic uint64_t full_at; /* the value of `committed` that fills the newest bag */

    _Alignas(CACHE_LINE) struct spinlock lock;
    uint16_t oldest;
    uint64_t unlinked;
    struct cursor cursors[CURSORS];
    struct bag bags[BAGS];

    /* The cleaner's own. */
    bool cleaning;
    uint16_t newest_at_pass;
    unsigned quiet_calls;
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

/* Needs the lock, as does all down to bag_lru_walk(). */
static void bag_lru_append(struct bag_lru *lru, uint16_t number, struct bag chain)
{
    struct bag *bag = &lru->bags[number % BAGS];
    if (chain.first == NODE_NONE)
        return;
    if (bag->first == NODE_NONE)
        bag->first = chain.first;
    else
        store_relaxed(&lru->nbq.nodes[bag->last].link, chain.first);
    bag->last = chain.last;
}

static void bag_lru_collect_arrivals(struct bag_lru *lru)
{
    /* Acquire: pairs with the swaps in bag_lru_commit(). */
    uint64_t chain = atomic_exchange_explicit(&lru->arrivals, 0, memory_order_acquire);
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
    bag_lru_collect_arrivals(lru);
    uint16_t newest = load_relaxed(&lru->newest) + 1;
    if ((uint16_t)(newest - lru->oldest) == BAGS)
        bag_lru_retire_oldest(lru);
    store_relaxed(&lru->newest, newest);
    store_relaxed(&lru->stirred, false);
    uint64_t committed = load_relaxed(&lru->committed);
    store_relaxed(&lru->full_at, committed + (committed - lru->unlinked) / BAGS_FOR_ALL);
}

/* Returns the node at a cursor, or NODE_NONE at the end of its bag. */
static node_id bag_lru_peek(const struct bag_lru *lru, struct cursor at)
{
    const struct bag *bag = &lru->bags[at.bag % BAGS];
    if (at.previous == NODE_NONE || at.previous == bag->last)
        return at.previous == NODE_NONE ? bag->first : NODE_NONE;
    /* An inserter may be between its two steps. Acquire: pairs with the second. */
    node_id next;
    while (!(next = atomic_load_explicit(&lru->nbq.nodes[at.previous].link, memory_order_acquire)))
        sched_yield();
    return next;
}

static void bag_lru_unlink(struct bag_lru *lru, struct cursor at, node_id id)
{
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

/* The bag that a node names, or the one that it lies in if that is newer. */
static uint16_t bag_lru_home(const struct bag_lru *lru, node_id id, uint16_t lies_in)
{
    uint16_t newest = load_relaxed(&lru->newest), named = load_relaxed(&lru->nbq.nodes[id].spare);
    return (uint16_t)(newest - named) < (uint16_t)(newest - lies_in) ? named : lies_in;
}

/* Frees an unlinked node if it is dead, and otherwise appends it to a bag. Returns 1 if it freed.
 */
static size_t bag_lru_refile(struct bag_lru *lru, node_id id, uint16_t bag)
{
    if (nbq_drop(&lru->nbq.nodes[id]))
        return 1;
    bag_lru_append(lru, bag, (struct bag){id, id});
    return 0;
}

/* Moves a cursor over `steps` nodes, round and round, and drops the dead ones. The cleaner's also
 * moves nodes to their bags. Returns false at the end of the cleaner's pass, or with no nodes. */
static bool bag_lru_walk(struct bag_lru *lru, size_t walker, size_t steps)
{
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
        uint16_t home = walker == CLEANER ? bag_lru_home(lru, id, at->bag) : at->bag;
        if (home != at->bag || load_relaxed(&lru->nbq.nodes[id].mark.state) == NBQ_DEAD) {
            bag_lru_unlink(lru, *at, id);
            dropped += bag_lru_refile(lru, id, home);
        } else {
            at->previous = id;
        }
    }
    lru->unlinked += dropped;
    tally_dead(&lru->nbq.tally, -(int64_t)dropped);
    return steps == 0;
}

/* Relaxed: a late or lost write puts a node in a slightly wrong bag. */
static void bag_lru_hit(struct policy *policy, node_id node)
{
    struct bag_lru *lru = (struct bag_lru *)policy;
    uint16_t newest = load_relaxed(&lru->newest);
    if (load_relaxed(&lru->nbq.nodes[node].spare) == newest)
        return;
    store_relaxed(&lru->nbq.nodes[node].spare, newest);
    if (unlikely(!load_relaxed(&lru->stirred)))
        store_relaxed(&lru->stirred, true);
}

static bool bag_lru_insert(struct policy *policy, node_id node, uint64_t hash)
{
    (void)hash;
    struct bag_lru *lru = (struct bag_lru *)policy;
    store_relaxed(&lru->nbq.nodes[node].spare, load_relaxed(&lru->newest));
    return nbq_hold(&lru->nbq, node, 0);
}

static void bag_lru_commit(struct policy *policy, const node_id *ids, size_t count)
{
    struct bag_lru *lru = (struct bag_lru *)policy;
    struct queue_node *nodes = lru->nbq.nodes;
    if (count == 0)
        return;
    for (size_t i = 0; i < count; i++)
        store_relaxed(&nodes[ids[i]].link, i + 1 < count ? ids[i + 1] : NODE_NONE);
    /* Counted first, so that `unlinked` is never ahead. */
    uint64_t committed = atomic_fetch_add_explicit(&lru->committed, count, memory_order_relaxed);

    /* Release publishes the chain. Acquire: the old last node's link was cleared before we set it.
     * The swap needs no tag, since the new value is right whenever the old one is there. */
    uint64_t old = load_relaxed(&lru->arrivals);
    do
        race_point();
    while (!atomic_compare_exchange_weak_explicit(&lru->arrivals, &old,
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
    while (lru->bags[lru->oldest % BAGS].first == NODE_NONE) {
        if (lru->oldest == load_relaxed(&lru->newest)) {
            bag_lru_collect_arrivals(lru);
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
        uint16_t home = bag_lru_home(lru, id, lru->oldest);
        bool last_chance = ++sweep.steps == NBQ_SWEEP_STEPS && sweep.found == 0;
        if (last_chance ? nbq_seize(&sweep, nodes, id)
                        : home == lru->oldest && nbq_claim(&sweep, nodes, id))
            continue;
        store_relaxed(&nodes[id].mark.count, 0);
        sweep.dropped += bag_lru_refile(lru, id, home);
    }
    lru->unlinked += sweep.found + sweep.dropped;
    spinlock_unlock(&lru->lock);
    return nbq_sweep_end(&lru->nbq, &sweep);
}

/* Walks in short turns, so that evictions get the lock in between. */
static bool bag_lru_walk_politely(struct bag_lru *lru, size_t walker, size_t steps)
{
    bool more = true;
    for (size_t turn; more && steps > 0; steps -= turn) {
        turn = MIN_OF(steps, (size_t)NBQ_HAND_MAX);
        spinlock_lock(&lru->lock);
        bag_lru_collect_arrivals(lru);
        more = bag_lru_walk(lru, walker, turn);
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
    bag_lru_walk_politely(lru, PURGER, MIN_OF(steps, nodes));
}

/* Returns whether the cleaner should start a pass: only after hits, and once several bags have been
 * opened. While nothing is inserted it opens them itself, so that hits still tell old from new. */
static bool bag_lru_needs_cleaning(struct bag_lru *lru)
{
    uint64_t committed = load_relaxed(&lru->committed);
    lru->quiet_calls = committed == lru->committed_seen ? lru->quiet_calls + 1 : 0;
    lru->committed_seen = committed;
    if (!load_relaxed(&lru->stirred))
        return false;
    if (lru->quiet_calls >= QUIET_CALLS) {
        lru->quiet_calls = 0;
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
        lru->cleaning = bag_lru_walk_politely(lru, CLEANER, CLEANER_STEPS);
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
    .purge = bag_lru_purge,
    .is_idle = nbq_is_idle,
    .maintain = bag_lru_maintain,
    .stats = nbq_stats,
};
