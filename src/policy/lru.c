/* Exact LRU, the paper's baseline: a doubly linked list under a lock, moved on every hit. */
#include "policy/lru.h"

#include "policy/types.h"

bool lru_touch(struct lru *lru, node_id id)
{
    if (!list_keeper_holds(&lru->keeper, id))
        return false;
    if (lru->list.newest != id) {
        list_unlink(&lru->list, lru->keeper.nodes, id);
        list_append(&lru->list, lru->keeper.nodes, id);
    }
    return true;
}

static bool lru_drop(struct lru *lru, node_id id)
{
    if (!list_keeper_holds(&lru->keeper, id))
        return false;
    list_unlink(&lru->list, lru->keeper.nodes, id);
    store_relaxed(&lru->keeper.nodes[id].holder, 0);
    return true;
}

static struct policy *lru_create(const struct policy_config *config)
{
    struct lru *lru = policy_allocate(&lru_type, sizeof *lru);
    if (!lru)
        return NULL;
    list_keeper_init(&lru->keeper, config);
    return &lru->keeper.policy;
}

static struct lru *lru_lock(struct policy *policy)
{
    struct lru *lru = (struct lru *)policy;
    spinlock_lock(&lru->keeper.lock);
    if (lru->catch_up)
        lru->catch_up(lru);
    return lru;
}

bool lru_insert(struct policy *policy, node_id node, uint64_t hash)
{
    (void)hash;
    struct lru *lru = lru_lock(policy);
    store_relaxed(&lru->keeper.nodes[node].holder, lru->keeper.instance);
    list_append(&lru->list, lru->keeper.nodes, node);
    spinlock_unlock(&lru->keeper.lock);
    return false;
}

bool lru_renew(struct policy *policy, node_id node)
{
    /* The node's cache miss is better had before the lock than under it. */
    if (!list_keeper_holds((struct list_keeper *)policy, node))
        return false;
    struct lru *lru = lru_lock(policy);
    bool held = lru_touch(lru, node);
    spinlock_unlock(&lru->keeper.lock);
    return held;
}

static void lru_hit(struct policy *policy, node_id node)
{
    lru_renew(policy, node);
}

bool lru_remove(struct policy *policy, node_id node)
{
    struct lru *lru = lru_lock(policy);
    bool held = lru_drop(lru, node);
    spinlock_unlock(&lru->keeper.lock);
    return held;
}

size_t lru_evict(struct policy *policy, node_id *victims, size_t wanted)
{
    struct lru *lru = lru_lock(policy);
    size_t found = 0;
    for (; found < wanted && lru->list.oldest != NODE_NONE; found++) {
        victims[found] = lru->list.oldest;
        lru_drop(lru, victims[found]);
    }
    lru->keeper.sweeps++;
    lru->keeper.victims += found;
    spinlock_unlock(&lru->keeper.lock);
    return found;
}

const struct policy_type lru_type = {
    .name = "lru",
    .summary = "exact LRU: a list under a lock, moved on every hit",
    .node_size = sizeof(struct list_node),
    .create = lru_create,
    .destroy = policy_free,
    .insert = lru_insert,
    .hit = lru_hit,
    .renew = lru_renew,
    .remove = lru_remove,
    .evict = lru_evict,
    .stats = list_keeper_stats,
};
