/* What the policies on the non-blocking queue share: a node's states, and the CLOCK sweep.
 *
 *     FREE --insert--> HELD --remove--> DEAD --sweep--> FREE
 *                      HELD <--insert-- DEAD
 *                      HELD --sweep, as a victim------> FREE
 *
 * The queue cannot unlink a node from its middle, so remove() only marks it DEAD. If the chunk is
 * reused before a sweep gets there, insert() revives the node where it lies.
 *
 * A node that was pushed twice would corrupt the queue. It cannot be, because insert() asks for a
 * push only if the node is FREE, and a node that is not FREE is in exactly one place: awaiting
 * commit(), in a queue, or in the batch of the thread that popped it. Only that thread makes it
 * FREE, and then never touches it again. Every way out of HELD or DEAD is a compare-and-swap on the
 * state, so of two threads that race for a node, one fails. */
#pragma once

#include <assert.h>

#include "base/race.h"
#include "policy/counters.h"
#include "policy/multiqueue.h"

enum nbq_state {
    NBQ_FREE,
    NBQ_HELD,
    NBQ_DEAD,
};

enum {
    NBQ_POP_MAX = 64,      /* nodes that a thread pops at once */
    NBQ_SWEEP_STEPS = 4096 /* nodes that one evict() looks at */
};

/* The first member of such a policy's instance. */
struct nbq {
    struct policy policy;
    struct queue_node *nodes;
    unsigned threads; /* how many may sweep at once */
    uint8_t ceiling;  /* hits raise a count no higher than this */
    struct counters counters;
};

/* One call of evict(), so far. */
struct nbq_sweep {
    node_id *victims;
    size_t wanted, found;
    size_t steps, dropped; /* nodes looked at, and dead nodes freed */
};

void nbq_init(struct nbq *nbq, const struct policy_config *config, uint8_t ceiling);

/* The value of queue_mark.both. */
static inline uint16_t nbq_mark(enum nbq_state state, uint8_t count)
{
    union {
        uint8_t bytes[2];
        uint16_t both;
    } mark = {{count, (uint8_t)state}};
    return mark.both;
}

/* Makes a DEAD node HELD where it lies. Returns false if a sweep has freed it first. */
bool nbq_revive(struct nbq *nbq, node_id id, uint8_t count);

/* Makes a node HELD. Returns true if it was FREE, and so has yet to be pushed. */
static inline bool nbq_hold(struct nbq *nbq, node_id id, uint8_t count)
{
    assert(id >= NODE_FIRST && load_relaxed(&nbq->nodes[id].mark.state) != NBQ_HELD);
    union queue_mark *mark = &nbq->nodes[id].mark;
    /* Acquire: pairs with the release by which a sweep freed the node. Otherwise that sweep's
     * earlier writes to the node could land after ours. */
    if (unlikely(atomic_load_explicit(&mark->state, memory_order_acquire) != NBQ_FREE) &&
        nbq_revive(nbq, id, count))
        return false;
    store_relaxed(&mark->both, nbq_mark(NBQ_HELD, count));
    return true;
}

/* Tries to make a victim of a popped node that is HELD with a count of 0. */
static inline bool nbq_claim(struct nbq_sweep *sweep, struct queue_node *nodes, node_id id)
{
    assert(sweep->found < sweep->wanted);
    uint16_t expected = nbq_mark(NBQ_HELD, 0);
    race_point();
    /* Release: see nbq_hold(). Acquire: a revived node was not pushed again, so the queue does not
     * order its insert() before this. This pairs with nbq_revive() to do so. */
    if (!atomic_compare_exchange_strong_explicit(&nodes[id].mark.both, &expected,
                                                 nbq_mark(NBQ_FREE, 0), memory_order_acq_rel,
                                                 memory_order_relaxed))
        return false;
    sweep->victims[sweep->found++] = id;
    return true;
}

/* Makes a victim of a popped node whatever its count. Returns false if it was removed first. */
bool nbq_force_claim(struct nbq_sweep *sweep, struct queue_node *nodes, node_id id);

/* Frees a popped node if it is DEAD. */
static inline bool nbq_free_if_dead(struct queue_node *node)
{
    uint8_t expected = NBQ_DEAD;
    race_point();
    /* Release: see nbq_hold() and nbq_is_idle(). */
    return load_relaxed(&node->mark.state) == NBQ_DEAD &&
           atomic_compare_exchange_strong_explicit(&node->mark.state, &expected, NBQ_FREE,
                                                   memory_order_release, memory_order_relaxed);
}

/* How many nodes a thread may pop at once: the paper's bound B. If all threads together could pop
 * the whole of a short queue, another would find it empty and fail to evict. */
size_t nbq_pop_limit(const struct nbq *nbq, const struct multiqueue *queue);

/* Runs CLOCK on a queue until the sweep has its victims, the queue is empty or the steps are used
 * up. If the steps run out without a victim, it takes the node with the lowest count among the last
 * that it saw, so that hot items cannot make an eviction take long. */
void nbq_sweep_clock(struct nbq *nbq, struct multiqueue *queue, struct nbq_sweep *sweep);

/* Counts the sweep and returns the number of its victims. */
size_t nbq_sweep_end(struct nbq *nbq, const struct nbq_sweep *sweep);

/* Pops `steps` nodes, but no more than there are, frees the dead ones and pushes the others back
 * unchanged. */
void nbq_purge_queue(struct nbq *nbq, struct multiqueue *queue, size_t steps);

/* As in struct policy_type. */
void nbq_hit(struct policy *policy, node_id id);
bool nbq_renew(struct policy *policy, node_id id);
bool nbq_remove(struct policy *policy, node_id id);
bool nbq_is_idle(const struct policy *policy, node_id id);
void nbq_stats(const struct policy *policy, struct policy_stats *stats);
