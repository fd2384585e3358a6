/* Exact LRU, the paper's baseline: a doubly linked list under a lock, moved on every hit. */
#include "policy/lru.h"

#include <assert.h>

#include "policy/instance.h"
#include "policy/types.h"

bool lru_touch(struct lru *lru, node_id id)
{
    assert(spinlock_is_held(&lru->base.lock));
    if (!list_policy_holds(&lru->base, id))
        return false;
    if (lru->list.newest != id) {
        list_unlink(&lru->list, lru->base.nodes, id);
        list_append(&lru->list, lru->base.nodes, id);
    }
    return true;
}

static bool lru_drop(struct lru *lru, node_id id)
{
    assert(spinlock_is_held(&lru->base.lock));
    if (!list_policy_holds(&lru->base, id))
        return false;
    list_unlink(&lru->list, lru->base.nodes, id);
    store_relaxed(&lru->base.nodes[id].holder, 0);
    return true;
}

static struct policy *lru_create(const struct policy_config *config)
{
    struct lru *lru = policy_allocate(&lru_type, sizeof *lru);
    if (!lru)
        return NULL;
    list_policy_init(&lru->base, config);
    return &lru->base.policy;
}

static struct lru *lru_lock(struct policy *policy)
{
    struct lru *lru = (struct lru *)policy;
    spinlock_lock(&lru->base.lock);
    if (lru->apply_hits)
        lru->apply_hits(lru);
    return lru;
}

bool lru_insert(struct policy *policy, node_id node, uint64_t hash)
{
    assert(load_relaxed(&((struct lru *)policy)->base.nodes[node].holder) == 0);
    (void)hash;
    struct lru *lru = lru_lock(policy);
    store_relaxed(&lru->base.nodes[node].holder, lru->base.instance);
    list_append(&lru->list, lru->base.nodes, node);
    spinlock_unlock(&lru->base.lock);
    return false;
}

/* `to` goes before the node that followed `from`. If another thread has since hit or removed that
 * one, the item only comes to look more recent than it is. */
bool lru_inherit(struct policy *policy, node_id to, node_id from)
{
    struct lru *lru = lru_lock(policy);
    struct list_node *nodes = lru->base.nodes;
    assert(load_relaxed(&nodes[to].holder) == 0 && load_relaxed(&nodes[from].holder) == 0);
    if (list_policy_holds(&lru->base, nodes[from].newer))
        list_insert_before(&lru->list, nodes, to, nodes[from].newer);
    else
        list_append(&lru->list, nodes, to);
    store_relaxed(&nodes[to].holder, lru->base.instance);
    spinlock_unlock(&lru->base.lock);
    return false;
}

bool lru_renew(struct policy *policy, node_id node)
{
    /* Checking before the lock too brings the node into the processor's cache, so the lock is not
     * held during that miss. */
    if (!list_policy_holds((struct list_policy *)policy, node))
        return false;
    struct lru *lru = lru_lock(policy);
    bool held = lru_touch(lru, node);
    spinlock_unlock(&lru->base.lock);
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
    spinlock_unlock(&lru->base.lock);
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
    lru->base.sweeps++;
    lru->base.victims += found;
    spinlock_unlock(&lru->base.lock);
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
    .inherit = lru_inherit,
    .stats = list_policy_stats,
};
