/* What the policies with a lock share: doubly linked lists of nodes, and the lock that guards them.
 *
 * A late hit may name a node that has since been evicted, or gone to another instance. To follow
 * its links would corrupt a list whose lock the caller does not have. So a node records the
 * instance that holds it, which changes only under that instance's lock, and every call checks that
 * with its own lock taken. */
#pragma once

#include <assert.h>

#include "base/spinlock.h"
#include "policy/policy.h"

struct list_node {
    struct node_header header;
    node_id older, newer;
    _Atomic uint8_t holder;     /* policy_config.instance, or 0 */
    _Atomic uint8_t noted_hits; /* lfu's: those that its list does not show yet */
    uint16_t group;             /* which of the holder's lists, if it has several */
};

_Static_assert(POLICY_INSTANCES_MAX <= UINT8_MAX, "a node names its holder in a byte");

/* All zeros is empty. */
struct list {
    node_id oldest, newest;
};

/* The first member of such a policy's instance. */
struct list_policy {
    struct policy policy;
    struct list_node *nodes;
    uint8_t instance;
    _Alignas(CACHE_LINE) struct spinlock lock;
    uint64_t sweeps, victims;
};

static inline void list_policy_init(struct list_policy *base, const struct policy_config *config)
{
    assert(config->instance > 0 && config->instance < POLICY_INSTANCES_MAX);
    base->nodes = config->nodes;
    base->instance = (uint8_t)config->instance;
}

/* Without the lock, the answer may be out of date at once. */
static inline bool list_policy_holds(const struct list_policy *base, node_id id)
{
    return load_relaxed(&base->nodes[id].holder) == base->instance;
}

static inline void list_append(struct list *list, struct list_node *nodes, node_id id)
{
    nodes[id].older = list->newest;
    nodes[id].newer = NODE_NONE;
    *(list->newest ? &nodes[list->newest].newer : &list->oldest) = id;
    list->newest = id;
}

/* Links a node in just before `newer`, which is in the list. */
static inline void list_insert_before(struct list *list, struct list_node *nodes, node_id id,
                                      node_id newer)
{
    node_id older = nodes[newer].older;
    nodes[id].older = older;
    nodes[id].newer = newer;
    *(older ? &nodes[older].newer : &list->oldest) = id;
    nodes[newer].older = id;
}

/* Leaves the node's own links as they were, so that inherit() can find its place again. */
static inline void list_unlink(struct list *list, struct list_node *nodes, node_id id)
{
    node_id older = nodes[id].older, newer = nodes[id].newer;
    assert((older ? nodes[older].newer : list->oldest) == id);
    assert((newer ? nodes[newer].older : list->newest) == id);
    *(older ? &nodes[older].newer : &list->oldest) = newer;
    *(newer ? &nodes[newer].older : &list->newest) = older;
}

/* As in struct policy_type. */
static inline void list_policy_stats(const struct policy *policy, struct policy_stats *stats)
{
    struct list_policy *base = (struct list_policy *)policy;
    spinlock_lock(&base->lock);
    *stats = (struct policy_stats){
        .sweeps = base->sweeps, .steps = base->victims, .victims = base->victims};
    spinlock_unlock(&base->lock);
}
