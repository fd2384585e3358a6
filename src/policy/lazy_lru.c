/* LRU whose hits take no lock, after Spycher, "High-Throughput, Thread-Safe, LRU Caching" (eBay,
 * 2011). There a hit appends a new entry for its item, which makes the old entry a hole, and one
 * thread at a time unlinks the holes in batches.
 *
 * The original allocates each entry and leaves it to Java's collector. Here a hit appends its
 * node's id to a small ring instead. *Applying* the hits moves each of those nodes to the new end
 * of the list, under the list's lock. Every 64th hit tries that lock and applies them if it gets
 * it, so no hit waits. All other calls wait for the lock and apply them first, so a single thread
 * gets exact LRU. */
#include <assert.h>

#include "policy/instance.h"
#include "policy/lru.h"
#include "policy/types.h"

enum {
    RING_SIZE = 512,  /* if applying falls this far behind, hits overwrite older ones */
    APPLY_BATCH = 64, /* hits */
};

struct lazy_lru {
    struct lru lru;
    uint32_t applied; /* how many of the appended hits have been applied; under the lock */
    _Alignas(CACHE_LINE) _Atomic uint32_t appended;
    _Alignas(CACHE_LINE) _Atomic node_id ring[RING_SIZE];
};

/* The ring is relaxed throughout. An entry may be out of date, or name a node that has left, but
 * lru_touch() checks it under the lock. A hit that is written after its slot was read is applied
 * on the next lap of the ring, or lost. */
static void lazy_lru_apply_hits(struct lru *lru)
{
    assert(spinlock_is_held(&lru->base.lock));
    struct lazy_lru *lazy = (struct lazy_lru *)lru;
    uint32_t end = load_relaxed(&lazy->appended);
    uint32_t start = end - MIN_OF(end - lazy->applied, (uint32_t)RING_SIZE);
    struct list_node *nodes = lru->base.nodes;
    for (uint32_t at = start; at != end; at++) {
        node_id id = load_relaxed(&lazy->ring[at % RING_SIZE]);
        if (list_policy_holds(&lru->base, id)) {
            __builtin_prefetch(&nodes[nodes[id].older], 1);
            __builtin_prefetch(&nodes[nodes[id].newer], 1);
        }
    }
    for (uint32_t at = start; at != end; at++) {
        lru_touch(lru, load_relaxed(&lazy->ring[at % RING_SIZE]));
        store_relaxed(&lazy->ring[at % RING_SIZE], NODE_NONE);
    }
    lazy->applied = end;
}

static void lazy_lru_hit(struct policy *policy, node_id node)
{
    struct lazy_lru *lazy = (struct lazy_lru *)policy;
    if (load_relaxed(&lazy->ring[(load_relaxed(&lazy->appended) - 1) % RING_SIZE]) == node)
        return;
    uint32_t at = atomic_fetch_add_explicit(&lazy->appended, 1, memory_order_relaxed);
    race_point();
    store_relaxed(&lazy->ring[at % RING_SIZE], node);
    if (at % APPLY_BATCH == APPLY_BATCH - 1 && spinlock_try(&lazy->lru.base.lock)) {
        lazy_lru_apply_hits(&lazy->lru);
        spinlock_unlock(&lazy->lru.base.lock);
    }
}

static struct policy *lazy_lru_create(const struct policy_config *config)
{
    struct lazy_lru *lazy = policy_allocate(&lazy_lru_type, sizeof *lazy);
    if (!lazy)
        return NULL;
    list_policy_init(&lazy->lru.base, config);
    lazy->lru.apply_hits = lazy_lru_apply_hits;
    return &lazy->lru.base.policy;
}

const struct policy_type lazy_lru_type = {
    .name = "lazy-lru",
    .summary = "LRU whose hits are noted without a lock, and applied in batches",
    .node_size = sizeof(struct list_node),
    .create = lazy_lru_create,
    .destroy = policy_free,
    .insert = lru_insert,
    .hit = lazy_lru_hit,
    .renew = lru_renew,
    .remove = lru_remove,
    .evict = lru_evict,
    .inherit = lru_inherit,
    .stats = list_policy_stats,
};
