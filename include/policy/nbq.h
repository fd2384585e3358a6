/* What the policies on the non-blocking queue share: a node's life, and the CLOCK sweep.
 *
 *     FREE --insert--> HELD --remove--> DEAD --sweep--> FREE
 *                      HELD <--insert-- DEAD
 *                      HELD --sweep, as a victim------> FREE
 *
 * A node that is not FREE is in exactly one place: awaiting commit(), in a queue, or in the hands
 * of the thread that popped it. Only that thread makes it FREE, and then never touches it again. */
#pragma once

#include "base/race.h"
#include "policy/queue.h"
#include "policy/tally.h"

enum nbq_state {
    NBQ_FREE,
    NBQ_HELD,
    NBQ_DEAD,
};

enum {
    NBQ_HAND_MAX = 64,     /* nodes that one thread has out of a queue */
    NBQ_SWEEP_STEPS = 4096 /* in one evict() */
};

/* The first member of such a policy's instance. */
struct nbq {
    struct policy policy;
    struct queue_node *nodes;
    unsigned threads;
    uint8_t ceiling;
    struct tally tally;
};

/* One call of evict(), so far. */
struct nbq_sweep {
    node_id *victims;
    size_t wanted, found;
    size_t steps, dropped;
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

/* Tries to take a DEAD node back, where it lies. Returns false if it is FREE. */
bool nbq_revive(struct nbq *nbq, node_id id, uint8_t count);

/* Makes a node HELD. Returns true if it was FREE, and so has yet to be pushed. */
static inline bool nbq_hold(struct nbq *nbq, node_id id, uint8_t count)
{
    union queue_mark *mark = &nbq->nodes[id].mark;
    /* Acquire: pairs with the sweep that freed the node, whose writes to it must come first. */
    if (unlikely(atomic_load_explicit(&mark->state, memory_order_acquire) != NBQ_FREE) &&
        nbq_revive(nbq, id, count))
        return false;
    store_relaxed(&mark->both, nbq_mark(NBQ_HELD, count));
    return true;
}

/* Tries to make a victim of a popped node that is HELD with a count of 0. */
static inline bool nbq_claim(struct nbq_sweep *sweep, struct queue_node *nodes, node_id id)
{
    uint16_t expected = nbq_mark(NBQ_HELD, 0);
    race_point();
    /* Release: see nbq_hold(). Acquire: the new owner follows the insert() of a revived node. */
    if (!atomic_compare_exchange_strong_explicit(&nodes[id].mark.both, &expected,
                                                 nbq_mark(NBQ_FREE, 0), memory_order_acq_rel,
                                                 memory_order_relaxed))
        return false;
    sweep->victims[sweep->found++] = id;
    return true;
}

/* Takes a popped node whatever its count. Returns false if it was removed first. */
bool nbq_seize(struct nbq_sweep *sweep, struct queue_node *nodes, node_id id);

/* Frees a popped node if it is DEAD. */
static inline bool nbq_drop(struct queue_node *node)
{
    uint8_t expected = NBQ_DEAD;
    race_point();
    /* Release: see nbq_hold() and nbq_is_idle(). */
    return load_relaxed(&node->mark.state) == NBQ_DEAD &&
           atomic_compare_exchange_strong_explicit(&node->mark.state, &expected, NBQ_FREE,
                                                   memory_order_release, memory_order_relaxed);
}

/* The paper's bound B on the nodes that a thread pops at once: all threads together leave some. */
size_t nbq_hand_size(const struct nbq *nbq, const struct queue *queue);

/* Runs CLOCK on a queue until the sweep has its victims, the queue is empty or the steps are used
 * up. If none came of those, it takes the node with the lowest count among the last it saw. */
void nbq_sweep_clock(struct nbq *nbq, struct queue *queue, struct nbq_sweep *sweep);

/* Counts the sweep and returns the number of its victims. */
size_t nbq_sweep_end(struct nbq *nbq, const struct nbq_sweep *sweep);

/* Turns a queue by `steps` nodes, one full turn at most, and drops the dead ones. */
void nbq_purge_queue(struct nbq *nbq, struct queue *queue, size_t steps);

/* As in struct policy_type. */
void nbq_hit(struct policy *policy, node_id id);
bool nbq_renew(struct policy *policy, node_id id);
bool nbq_remove(struct policy *policy, node_id id);
bool nbq_is_idle(const struct policy *policy, node_id id);
void nbq_stats(const struct policy *policy, struct policy_stats *stats);
