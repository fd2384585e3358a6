/* The interface of a replacement policy. One instance serves one slab class, and all instances of a
 * cache share one array of nodes.
 *
 * A node is *held* from insert() until either remove() returns true or evict() hands it out. A
 * delete and an eviction may go for the same item at once, and must not both free its chunk. So the
 * policy lets exactly one of the two calls succeed, and that caller owns the chunk.
 *
 * A policy may go on referring to a node after remove(), and unlink it later (lazy deletion). Such
 * a node is *dead*. It may be inserted again into the same instance, but in another it would be on
 * two lists at once, so it may go there only after is_idle() has returned true.
 *
 * Any thread may make any call at any time, except that insert(), renew() and remove() of one node
 * never overlap. No call but create() can fail for lack of memory. Optional calls may be NULL. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "base/budget.h"
#include "policy/node.h"

enum {
    POLICY_BATCH_MAX = 32, /* nodes in one commit() or evict() */
    POLICY_INSTANCES_MAX = 200,
};

struct policy_config {
    void *nodes;       /* the array: zeroed at first, node_size bytes a node, line-aligned */
    unsigned instance; /* 1 to POLICY_INSTANCES_MAX - 1, unique among those that share nodes */
    /* The first of those instances, which is destroyed last. NULL when creating that one. */
    struct policy *sibling;
    size_t max_items;       /* the most that this class can hold under the first limit */
    size_t max_items_total; /* the same for all the instances together */
    unsigned threads;       /* how many may evict at once */
    unsigned clock_max;     /* the ceiling of a CLOCK counter, 1 to 255 */
    struct budget *budget;  /* is charged all that the policy allocates beyond its instance */
};

struct policy_stats {
    uint64_t sweeps;     /* calls of evict() */
    uint64_t steps;      /* nodes that they looked at */
    uint64_t victims;    /* nodes that they handed out */
    uint64_t dead_nodes; /* removed, but not yet unlinked */
    uint64_t bytes;      /* charged to the budget now */
};

/* The first member of every instance. */
struct policy {
    const struct policy_type *type;
};

struct policy_type {
    const char *name;
    const char *summary; /* one line for --help */
    size_t node_size;    /* with the node_header */

    /* Returns NULL when memory runs out. */
    struct policy *(*create)(const struct policy_config *config);
    void (*destroy)(struct policy *policy);

    /* Holds a node for a new item whose key has this hash. Returns true if the caller must still
     * pass it to commit(), which it may put off and do for a batch: until then the node counts as
     * held, but evict() need not find it. */
    bool (*insert)(struct policy *policy, node_id node, uint64_t hash);
    /* Makes inserted nodes available to evict(). Optional if insert() never asks for it. A node may
     * have been removed, and even inserted again, since the insert() that asked. */
    void (*commit)(struct policy *policy, const node_id *nodes, size_t count);

    /* The item was read. Readers take no lock, so the node may by now be free, zeroed or held by
     * another instance: that may cost accuracy and nothing else. */
    void (*hit)(struct policy *policy, node_id node);
    /* The item is about to be overwritten in place, which counts as a hit. Returns false if
     * evict() has handed the node out. */
    bool (*renew)(struct policy *policy, node_id node);
    /* Returns false if evict() has handed the node out. */
    bool (*remove)(struct policy *policy, node_id node);

    /* Hands out up to `wanted` victims, in bounded time, and returns how many. It returns 0 only if
     * no committed node is held, if other threads' sweeps have all of them just now, or if it used
     * up its steps on dead nodes. In the last case policy_stats.dead_nodes has fallen, and the
     * caller may try again. */
    size_t (*evict)(struct policy *policy, node_id *victims, size_t wanted);
    /* Optional. A victim's item, with this hash, is gone. The caller still owns the node. */
    void (*evicted)(struct policy *policy, node_id node, uint64_t hash);

    /* Replaces insert() of `to` when an item moves to another chunk of its class, and keeps the
     * item's standing: its hits, or its place in the order. The caller has just removed `from`, and
     * still owns it. */
    bool (*inherit)(struct policy *policy, node_id to, node_id from);

    /* Optional, both or neither. Use them through policy_heat() and policy_insert_with_heat(). */
    uint8_t (*heat)(const struct policy *policy, node_id node);
    bool (*insert_with_heat)(struct policy *policy, node_id node, uint64_t hash, uint8_t heat);

    /* Optional, both or neither; for policies that delete lazily. purge() looks at about `steps`
     * more nodes and unlinks the dead ones, without ageing the rest. After as many steps as there
     * are nodes, held and dead, all that were dead at the start are gone, or are among the next
     * that evict() comes to. is_idle() tells whether the policy no longer refers to a node. */
    void (*purge)(struct policy *policy, size_t steps);
    bool (*is_idle)(const struct policy *policy, node_id node);

    /* Optional. A bounded slice of background work, from one thread. Returns true to be called
     * again within milliseconds; otherwise it is called a few times a second. */
    bool (*maintain)(struct policy *policy);

    void (*stats)(const struct policy *policy, struct policy_stats *stats);
};

/* An item's *heat* is about how many hits its policy credits it with, up to 255. A new item has 0.
 * It means the same under every policy, so it may be stored and given to another policy in another
 * process. The LRU policies count no hits and always answer 0: an item's standing there is its
 * place in the order, which a caller keeps by inserting items in order of their last use.
 *
 * The answer means nothing if the node is not held, but the call is safe. */
static inline uint8_t policy_heat(const struct policy *policy, node_id node)
{
    return policy->type->heat ? policy->type->heat(policy, node) : 0;
}

/* Like insert(), for an item that had this heat. A policy keeps as much of it as it can count. */
static inline bool policy_insert_with_heat(struct policy *policy, node_id node, uint64_t hash,
                                           uint8_t heat)
{
    const struct policy_type *type = policy->type;
    return heat > 0 && type->insert_with_heat ? type->insert_with_heat(policy, node, hash, heat)
                                              : type->insert(policy, node, hash);
}

/* All policies, the default first; NULL ends the list. */
extern const struct policy_type *const policy_types[];

/* Returns NULL for an unknown name. */
const struct policy_type *policy_find(const char *name);
