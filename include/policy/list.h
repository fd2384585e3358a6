/* What the policies with a lock share: doubly linked lists of nodes, and the lock that guards them.
 *
 * A node names the instance that holds it, and that changes only under the instance's lock. So a
 * stray hit, with that lock taken, can tell whether it may follow the node's links. */
#pragma once

#include "base/spinlock.h"
#include "policy/policy.h"

struct list_node {
    struct node_header header;
    node_id older, newer;
    _Atomic uint16_t holder; /* policy_config.instance, or 0 */
    uint16_t group;          /* which of the holder's lists, if it has several */
};

/* All zeros is empty. */
struct list {
    node_id oldest, newest;
};

/* The first member of such a policy's instance. */
struct list_keeper {
    struct policy policy;
    struct list_node *nodes;
    uint16_t instance;
    _Alignas(CACHE_LINE) struct spinlock lock;
    uint64_t sweeps, victims;
};

static inline void list_keeper_init(struct list_keeper *keeper, const struct policy_config *config)
{
    keeper->nodes = config->nodes;
    keeper->instance = (uint16_t)config->instance;
}

static inline bool list_keeper_holds(const struct list_keeper *keeper, node_id id)
{
    return load_relaxed(&keeper->nodes[id].holder) == keeper->instance;
}

static inline void list_append(struct list *list, struct list_node *nodes, node_id id)
{
    nodes[id].older = list->newest;
    nodes[id].newer = NODE_NONE;
    *(list->newest ? &nodes[list->newest].newer : &list->oldest) = id;
    list->newest = id;
}

static inline void list_unlink(struct list *list, struct list_node *nodes, node_id id)
{
    node_id older = nodes[id].older, newer = nodes[id].newer;
    *(older ? &nodes[older].newer : &list->oldest) = newer;
    *(newer ? &nodes[newer].older : &list->newest) = older;
}

/* As in struct policy_type. */
static inline void list_keeper_stats(const struct policy *policy, struct policy_stats *stats)
{
    struct list_keeper *keeper = (struct list_keeper *)policy;
    spinlock_lock(&keeper->lock);
    *stats = (struct policy_stats){
        .sweeps = keeper->sweeps, .steps = keeper->victims, .victims = keeper->victims};
    spinlock_unlock(&keeper->lock);
}
