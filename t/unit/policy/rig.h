/* Two instances of a policy on one array of nodes, as a cache with two classes has them. */
#pragma once

#include "policy/policy.h"
#include "support/suite.h"

/* For loops and threads: unlike ck_assert(), it costs nothing while the condition holds. */
#define require(condition)                                                                         \
    do {                                                                                           \
        if (!(condition))                                                                          \
            ck_abort_msg("%s", #condition);                                                        \
    } while (0)

struct rig {
    const struct policy_type *type;
    struct policy *policy, *other;
    char *nodes;
    struct budget budget;
    size_t items; /* nodes run from NODE_FIRST to rig_node(items - 1) */
    /* Optional. rig_replay() plays the thread with this number, from this request on. */
    unsigned (*thread_at)(size_t request);
};

void rig_open(struct rig *rig, const struct policy_type *type, size_t items, unsigned clock_max);
/* The same for a number of threads other than 2. */
void rig_open_for(struct rig *rig, const struct policy_type *type, size_t items, unsigned clock_max,
                  unsigned threads);
/* Checks that all memory was refunded. */
void rig_close(struct rig *rig);

static inline node_id rig_node(size_t index)
{
    return (node_id)(NODE_FIRST + index);
}

uint64_t rig_hash(uint64_t key);
struct node_header *rig_header(const struct rig *rig, node_id node);
struct policy_stats rig_stats(const struct policy *policy);
bool rig_is_idle(const struct policy *policy, node_id node);
void rig_zero(const struct rig *rig, node_id node);

/* Inserts and commits. */
void rig_insert(struct policy *policy, node_id node, uint64_t key);
/* The same for the first `count` nodes, each with its index for a key. */
void rig_fill(struct policy *policy, size_t count);

/* Evicts, and tries again for as long as the contract says that it may help. */
size_t rig_evict(struct policy *policy, node_id *victims, size_t wanted);
node_id rig_victim(struct policy *policy);

/* Returns the misses of a look-aside cache of rig->items items, on keys below `keys`. It evicts and
 * commits `batch` nodes at a time. If given, `victims` gets the evicted keys in order. */
size_t rig_replay(struct rig *rig, const uint32_t *trace, size_t length, size_t keys, size_t batch,
                  uint32_t *victims);
