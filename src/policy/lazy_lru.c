/* LRU whose hits take no lock, after Spycher, "High-Throughput, Thread-Safe, LRU Caching" (eBay,
 * 2011). A hit appends a new entry for its item, which makes the old one a hole. Once enough holes
 * wait, whichever thread gets the purge flag unlinks them all.
 *
 * The original allocates each entry and leaves it to Java's collector. It also keeps the holes
 * few, so here the newest entries lie in a small ring that continues the list, and a purge moves
 * each hole's own links to where its entry stands. The flag is the list's lock: a hit only ever
 * tries it, and all other calls wait for it and purge first, so one thread gets exact LRU. */
#include "policy/lru.h"
#include "policy/types.h"

enum {
    RING_SIZE = 512,  /* if purging falls this far behind, hits overwrite older ones */
    PURGE_BATCH = 64, /* holes */
};

struct lazy_lru {
    struct lru lru;
    uint32_t purged; /* entries, under the lock */
    _Alignas(CACHE_LINE) _Atomic uint32_t appended;
    _Alignas(CACHE_LINE) _Atomic node_id ring[RING_SIZE];
};

/* The ring is relaxed throughout: an entry is a hint, which lru_touch() checks under the lock. One
 * that is written too late for its purge is found a turn later, or lost. */
static void lazy_lru_purge(struct lru *lru)
{
    struct lazy_lru *lazy = (struct lazy_lru *)lru;
    uint32_t end = load_relaxed(&lazy->appended);
    uint32_t start = end - MIN_OF(end - lazy->purged, (uint32_t)RING_SIZE);
    struct list_node *nodes = lru->keeper.nodes;
    for (uint32_t at = start; at != end; at++) {
        node_id id = load_relaxed(&lazy->ring[at % RING_SIZE]);
        if (list_keeper_holds(&lru->keeper, id)) {
            __builtin_prefetch(&nodes[nodes[id].older], 1);
            __builtin_prefetch(&nodes[nodes[id].newer], 1);
        }
    }
    for (uint32_t at = start; at != end; at++) {
        lru_touch(lru, load_relaxed(&lazy->ring[at % RING_SIZE]));
        store_relaxed(&lazy->ring[at % RING_SIZE], NODE_NONE);
    }
    lazy->purged = end;
}

static void lazy_lru_hit(struct policy *policy, node_id node)
{
    struct lazy_lru *lazy = (struct lazy_lru *)policy;
    if (load_relaxed(&lazy->ring[(load_relaxed(&lazy->appended) - 1) % RING_SIZE]) == node)
        return;
    uint32_t at = atomic_fetch_add_explicit(&lazy->appended, 1, memory_order_relaxed);
    race_point();
    store_relaxed(&lazy->ring[at % RING_SIZE], node);
    if (at % PURGE_BATCH == PURGE_BATCH - 1 && spinlock_try(&lazy->lru.keeper.lock)) {
        lazy_lru_purge(&lazy->lru);
        spinlock_unlock(&lazy->lru.keeper.lock);
    }
}

static struct policy *lazy_lru_create(const struct policy_config *config)
{
    struct lazy_lru *lazy = policy_allocate(&lazy_lru_type, sizeof *lazy);
    if (!lazy)
        return NULL;
    list_keeper_init(&lazy->lru.keeper, config);
    lazy->lru.catch_up = lazy_lru_purge;
    return &lazy->lru.keeper.policy;
}

const struct policy_type lazy_lru_type = {
    .name = "lazy-lru",
    .summary = "LRU whose hits append without a lock and leave holes, purged in batches",
    .node_size = sizeof(struct list_node),
    .create = lazy_lru_create,
    .destroy = policy_free,
    .insert = lru_insert,
    .hit = lazy_lru_hit,
    .renew = lru_renew,
    .remove = lru_remove,
    .evict = lru_evict,
    .stats = list_keeper_stats,
};
