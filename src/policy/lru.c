/* Exact LRU, the paper's baseline: a doubly linked list under a lock, moved on every hit. */
#include "policy/lru.h"

#include "policy/types.h"

void lru_add(struct lru *lru, node_id id)
{
    store_relaxed(&lru->keeper.nodes[id].holder, lru->keeper.instance);
    list_append(&lru->list, lru->keeper.nodes, id);
}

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

bool lru_drop(struct lru *lru, node_id id)
{
    if (!list_keeper_holds(&lru->keeper, id))
        return false;
    list_unlink(&lru->list, lru->keeper.nodes, id);
    store_relaxed(&lru->keeper.nodes[id].holder, 0);
    return true;
}

size_t lru_take_oldest(struct lru *lru, node_id *victims, size_t wanted)
{
    size_t found = 0;
    for (; found < wanted && lru->list.oldest != NODE_NONE; found++) {
        victims[found] = lru->list.oldest;
        lru_drop(lru, victims[found]);
    }
    lru->keeper.sweeps++;
    lru->keeper.victims += found;
    return found;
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
    return lru;
}

static bool lru_insert(struct policy *policy, node_id node, uint64_t hash)
{
    (void)hash;
    struct lru *lru = lru_lock(policy);
    lru_add(lru, node);
    spinlock_unlock(&lru->keeper.lock);
    return false;
}

static bool lru_renew(struct policy *policy, node_id node)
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

static bool lru_remove(struct policy *policy, node_id node)
{
    struct lru *lru = lru_lock(policy);
    bool held = lru_drop(lru, node);
    spinlock_unlock(&lru->keeper.lock);
    return held;
}

static size_t lru_evict(struct policy *policy, node_id *victims, size_t wanted)
{
    struct lru *lru = lru_lock(policy);
    size_t found = lru_take_oldest(lru, victims, wanted);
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
