#include "policy/nbq.h"

#include <assert.h>

enum {
    /* From this step on, a sweep that has no victim yet holds back the node with the lowest count,
     * to fall back on. It does not start earlier, because a node that is held back and then not
     * needed loses its place in the order. */
    FALLBACK_STEP = NBQ_SWEEP_STEPS - 512
};

void nbq_init(struct nbq *nbq, const struct policy_config *config, uint8_t ceiling)
{
    assert(config->instance > 0 && config->instance < POLICY_INSTANCES_MAX);
    nbq->nodes = config->nodes;
    nbq->threads = MAX_OF(config->threads, 1);
    nbq->ceiling = ceiling;
}

bool nbq_revive(struct nbq *nbq, node_id id, uint8_t count)
{
    union queue_mark *mark = &nbq->nodes[id].mark;
    uint8_t expected = NBQ_DEAD;
    /* The node may be near the head, where the new item would be evicted at once. A count of 1 lets
     * it go round the queue first. */
    store_relaxed(&mark->count, MAX_OF(count, 1));
    race_point();
    /* Release publishes that count. Acquire, on failure: as in nbq_hold(). */
    if (!atomic_compare_exchange_strong_explicit(&mark->state, &expected, NBQ_HELD,
                                                 memory_order_acq_rel, memory_order_acquire))
        return false;
    counters_add_dead(&nbq->counters, -1);
    return true;
}

/* A load and a store, where the paper has an atomic increment. Two hits at once may count as one,
 * which costs a little accuracy and saves a locked instruction on every get. */
void nbq_hit(struct policy *policy, node_id id)
{
    struct nbq *nbq = (struct nbq *)policy;
    _Atomic uint8_t *count = &nbq->nodes[id].mark.count;
    uint8_t seen = load_relaxed(count);
    _Atomic uint8_t unused;
    store_relaxed((_Atomic uint8_t *)choose_address(seen < nbq->ceiling, count, &unused), seen + 1);
}

/* Relaxed: the result depends on one word alone, and the cache's shard lock orders the accesses to
 * the item's bytes. */
bool nbq_renew(struct policy *policy, node_id id)
{
    union queue_mark *mark = &((struct nbq *)policy)->nodes[id].mark;
    uint16_t cold = nbq_mark(NBQ_HELD, 0);
    /* A sweep may be about to claim a node whose count is 0. Raising the count by a
     * compare-and-swap on the same word means that either the claim fails or this does. */
    race_point();
    if (load_relaxed(&mark->both) == cold &&
        atomic_compare_exchange_strong_explicit(&mark->both, &cold, nbq_mark(NBQ_HELD, 1),
                                                memory_order_relaxed, memory_order_relaxed))
        return true;
    nbq_hit(policy, id);
    race_point();
    return load_relaxed(&mark->state) == NBQ_HELD;
}

bool nbq_remove(struct policy *policy, node_id id)
{
    struct nbq *nbq = (struct nbq *)policy;
    uint8_t expected = NBQ_HELD;
    race_point();
    /* Relaxed: this only decides whether we or a sweep own the chunk. The loser leaves the chunk
     * alone, so there is nothing to order. */
    if (!atomic_compare_exchange_strong_explicit(&nbq->nodes[id].mark.state, &expected, NBQ_DEAD,
                                                 memory_order_relaxed, memory_order_relaxed))
        return false;
    counters_add_dead(&nbq->counters, 1);
    return true;
}

bool nbq_is_idle(const struct policy *policy, node_id id)
{
    const struct nbq *nbq = (const struct nbq *)policy;
    /* Acquire: the last sweep's writes to the node come before the caller's zeroing of it. */
    return atomic_load_explicit(&nbq->nodes[id].mark.state, memory_order_acquire) == NBQ_FREE;
}

void nbq_stats(const struct policy *policy, struct policy_stats *stats)
{
    counters_read(&((const struct nbq *)policy)->counters, stats);
}

size_t nbq_pop_limit(const struct nbq *nbq, const struct multiqueue *queue)
{
    size_t length = multiqueue_length(queue);
    if (likely(length > (size_t)(NBQ_POP_MAX + 1) * nbq->threads))
        return NBQ_POP_MAX;
    return MAX_OF(length / nbq->threads, 2) - 1;
}

/* Frees each dead node of a batch, lowers each count, and claims nodes whose count was 0. Moves the
 * nodes that are left to the front, and returns their number. */
static size_t nbq_sweep_batch(struct queue_node *nodes, struct nbq_sweep *sweep, node_id *batch,
                              size_t count)
{
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        struct queue_node *node = &nodes[batch[i]];
        if (unlikely(nbq_free_if_dead(node))) {
            sweep->dropped++;
            continue;
        }
        uint8_t seen = load_relaxed(&node->mark.count);
        if (seen > 0)
            store_relaxed(&node->mark.count, seen - 1);
        else if (sweep->found < sweep->wanted && nbq_claim(sweep, nodes, batch[i]))
            continue;
        batch[kept++] = batch[i];
    }
    sweep->steps += count;
    return kept;
}

/* Exchanges nodes between the batch and `coldest` until that has the lowest count. Returns the new
 * size of the batch, which is one less if `coldest` was empty. */
static size_t nbq_keep_coldest(const struct queue_node *nodes, node_id *batch, size_t count,
                               node_id *coldest)
{
    if (count > 0 && *coldest == NODE_NONE)
        *coldest = batch[--count];
    for (size_t i = 0; i < count; i++) {
        node_id id = batch[i];
        if (load_relaxed(&nodes[id].mark.count) < load_relaxed(&nodes[*coldest].mark.count)) {
            batch[i] = *coldest;
            *coldest = id;
        }
    }
    return count;
}

bool nbq_force_claim(struct nbq_sweep *sweep, struct queue_node *nodes, node_id id)
{
    assert(sweep->found < sweep->wanted);
    uint8_t expected = NBQ_HELD;
    race_point();
    /* Ordered as in nbq_claim(). It compares the state alone, so hits cannot make it fail. */
    if (!atomic_compare_exchange_strong_explicit(&nodes[id].mark.state, &expected, NBQ_FREE,
                                                 memory_order_acq_rel, memory_order_relaxed))
        return false;
    sweep->victims[sweep->found++] = id;
    return true;
}

void nbq_sweep_clock(struct nbq *nbq, struct multiqueue *queue, struct nbq_sweep *sweep)
{
    struct queue_node *nodes = nbq->nodes;
    node_id batch[NBQ_POP_MAX], coldest = NODE_NONE;
    size_t most = nbq_pop_limit(nbq, queue);
    while (sweep->found < sweep->wanted && sweep->steps < NBQ_SWEEP_STEPS) {
        size_t count = multiqueue_pop_until(queue, batch, most, nbq_mark(NBQ_HELD, 0),
                                            sweep->wanted - sweep->found);
        if (count == 0)
            break;
        count = nbq_sweep_batch(nodes, sweep, batch, count);
        if (unlikely(sweep->steps > FALLBACK_STEP) && sweep->found == 0)
            count = nbq_keep_coldest(nodes, batch, count, &coldest);
        multiqueue_push(queue, batch, count);
    }

    if (likely(coldest == NODE_NONE) ||
        (sweep->found == 0 && nbq_force_claim(sweep, nodes, coldest)))
        return;
    if (nbq_free_if_dead(&nodes[coldest]))
        sweep->dropped++;
    else
        multiqueue_push(queue, &coldest, 1);
}

size_t nbq_sweep_end(struct nbq *nbq, const struct nbq_sweep *sweep)
{
    counters_add_sweep(&nbq->counters, sweep->steps, sweep->found);
    counters_add_dead(&nbq->counters, -(int64_t)sweep->dropped);
    return sweep->found;
}

static size_t nbq_drop_dead(void *context, node_id *batch, size_t count)
{
    struct nbq *nbq = context;
    size_t kept = 0;
    for (size_t i = 0; i < count; i++)
        if (!nbq_free_if_dead(&nbq->nodes[batch[i]]))
            batch[kept++] = batch[i];
    counters_add_dead(&nbq->counters, (int64_t)kept - (int64_t)count);
    return kept;
}

void nbq_purge_queue(struct nbq *nbq, struct multiqueue *queue, size_t steps)
{
    node_id batch[NBQ_POP_MAX];
    size_t length = multiqueue_length(queue), most = nbq_pop_limit(nbq, queue);
    for (size_t left = MIN_OF(steps, length), count; left > 0; left -= count) {
        count = multiqueue_filter(queue, batch, MIN_OF(most, left), nbq_drop_dead, nbq);
        if (count == 0)
            break;
    }
}
