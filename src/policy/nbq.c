#include "policy/nbq.h"

enum {
    /* From this step on, a sweep without a victim keeps the coldest node in hand. Not earlier,
     * because that takes the node out of its turn. */
    PATIENCE = NBQ_SWEEP_STEPS - 512
};

void nbq_init(struct nbq *nbq, const struct policy_config *config, uint8_t ceiling)
{
    nbq->nodes = config->nodes;
    nbq->threads = MAX_OF(config->threads, 1);
    nbq->ceiling = ceiling;
}

bool nbq_revive(struct nbq *nbq, node_id id, uint8_t count)
{
    union queue_mark *mark = &nbq->nodes[id].mark;
    uint8_t expected = NBQ_DEAD;
    /* The node may be next in line, so the new item gets one free pass. */
    store_relaxed(&mark->count, MAX_OF(count, 1));
    race_point();
    /* Release publishes that count. Acquire, on failure: as in nbq_hold(). */
    if (!atomic_compare_exchange_strong_explicit(&mark->state, &expected, NBQ_HELD,
                                                 memory_order_acq_rel, memory_order_acquire))
        return false;
    tally_dead(&nbq->tally, -1);
    return true;
}

/* Not a locked increment, as in the paper: a race loses a count and nothing else. */
void nbq_hit(struct policy *policy, node_id id)
{
    struct nbq *nbq = (struct nbq *)policy;
    _Atomic uint8_t *count = &nbq->nodes[id].mark.count;
    uint8_t seen = load_relaxed(count);
    if (seen < nbq->ceiling)
        store_relaxed(count, seen + 1);
}

/* Relaxed: the answer comes from one word, and the cache's own lock orders the item's bytes. */
bool nbq_renew(struct policy *policy, node_id id)
{
    union queue_mark *mark = &((struct nbq *)policy)->nodes[id].mark;
    uint16_t cold = nbq_mark(NBQ_HELD, 0);
    /* A sweep may be about to claim a node whose count is 0: this makes one of the two fail. */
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
    /* Relaxed: the swap only picks the winner. The loser leaves the chunk alone. */
    if (!atomic_compare_exchange_strong_explicit(&nbq->nodes[id].mark.state, &expected, NBQ_DEAD,
                                                 memory_order_relaxed, memory_order_relaxed))
        return false;
    tally_dead(&nbq->tally, 1);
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
    tally_read(&((const struct nbq *)policy)->tally, stats);
}

size_t nbq_hand_size(const struct nbq *nbq, const struct queue *queue)
{
    size_t length = queue_length(queue);
    if (likely(length > (size_t)(NBQ_HAND_MAX + 1) * nbq->threads))
        return NBQ_HAND_MAX;
    return MAX_OF(length / nbq->threads, 2) - 1;
}

/* Ages or takes each node in hand. Returns the number of survivors, which it moves to the front. */
static size_t nbq_sweep_hand(struct queue_node *nodes, struct nbq_sweep *sweep, node_id *hand,
                             size_t count)
{
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        struct queue_node *node = &nodes[hand[i]];
        if (unlikely(nbq_drop(node))) {
            sweep->dropped++;
            continue;
        }
        uint8_t seen = load_relaxed(&node->mark.count);
        if (seen > 0)
            store_relaxed(&node->mark.count, seen - 1);
        else if (sweep->found < sweep->wanted && nbq_claim(sweep, nodes, hand[i]))
            continue;
        hand[kept++] = hand[i];
    }
    sweep->steps += count;
    return kept;
}

/* Leaves in `coldest` the node with the lowest count, of those in hand and itself. Returns how
 * many are then in hand. */
static size_t nbq_keep_coldest(const struct queue_node *nodes, node_id *hand, size_t count,
                               node_id *coldest)
{
    if (count > 0 && *coldest == NODE_NONE)
        *coldest = hand[--count];
    for (size_t i = 0; i < count; i++) {
        node_id id = hand[i];
        if (load_relaxed(&nodes[id].mark.count) < load_relaxed(&nodes[*coldest].mark.count)) {
            hand[i] = *coldest;
            *coldest = id;
        }
    }
    return count;
}

bool nbq_seize(struct nbq_sweep *sweep, struct queue_node *nodes, node_id id)
{
    uint8_t expected = NBQ_HELD;
    race_point();
    /* Ordered as in nbq_claim(), but on the state alone, which no stream of hits can hold up. */
    if (!atomic_compare_exchange_strong_explicit(&nodes[id].mark.state, &expected, NBQ_FREE,
                                                 memory_order_acq_rel, memory_order_relaxed))
        return false;
    sweep->victims[sweep->found++] = id;
    return true;
}

void nbq_sweep_clock(struct nbq *nbq, struct queue *queue, struct nbq_sweep *sweep)
{
    struct queue_node *nodes = nbq->nodes;
    node_id hand[NBQ_HAND_MAX], coldest = NODE_NONE;
    size_t most = nbq_hand_size(nbq, queue);
    while (sweep->found < sweep->wanted && sweep->steps < NBQ_SWEEP_STEPS) {
        size_t count =
            queue_pop_until(queue, hand, most, nbq_mark(NBQ_HELD, 0), sweep->wanted - sweep->found);
        if (count == 0)
            break;
        count = nbq_sweep_hand(nodes, sweep, hand, count);
        if (unlikely(sweep->steps > PATIENCE) && sweep->found == 0)
            count = nbq_keep_coldest(nodes, hand, count, &coldest);
        queue_push(queue, hand, count);
    }

    if (likely(coldest == NODE_NONE) || (sweep->found == 0 && nbq_seize(sweep, nodes, coldest)))
        return;
    if (nbq_drop(&nodes[coldest]))
        sweep->dropped++;
    else
        queue_push(queue, &coldest, 1);
}

size_t nbq_sweep_end(struct nbq *nbq, const struct nbq_sweep *sweep)
{
    tally_sweep(&nbq->tally, sweep->steps, sweep->found);
    tally_dead(&nbq->tally, -(int64_t)sweep->dropped);
    return sweep->found;
}

void nbq_purge_queue(struct nbq *nbq, struct queue *queue, size_t steps)
{
    node_id hand[NBQ_HAND_MAX];
    size_t length = queue_length(queue), most = nbq_hand_size(nbq, queue);
    int64_t dropped = 0;
    for (size_t left = MIN_OF(steps, length), count; left > 0; left -= count) {
        count = queue_pop(queue, hand, MIN_OF(most, left));
        if (count == 0)
            break;
        size_t kept = 0;
        for (size_t i = 0; i < count; i++)
            if (!nbq_drop(&nbq->nodes[hand[i]]))
                hand[kept++] = hand[i];
        queue_push(queue, hand, kept);
        dropped += (int64_t)(count - kept);
    }
    tally_dead(&nbq->tally, -dropped);
}
