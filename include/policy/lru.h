/* One list in order of use, under a lock. */
#pragma once

#include "policy/list.h"

struct lru {
    struct list_policy base;
    struct list list;
    /* Optional. The calls below run it after taking the lock, to apply hits that were buffered. */
    void (*apply_hits)(struct lru *lru);
};

/* Makes a node the newest. Returns false if it is not in this list. Needs the lock. */
bool lru_touch(struct lru *lru, node_id id);

/* As in struct policy_type. */
bool lru_insert(struct policy *policy, node_id node, uint64_t hash);
bool lru_inherit(struct policy *policy, node_id to, node_id from);
bool lru_renew(struct policy *policy, node_id node);
bool lru_remove(struct policy *policy, node_id node);
size_t lru_evict(struct policy *policy, node_id *victims, size_t wanted);
