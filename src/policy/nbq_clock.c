/* NbQ-CLOCK (Eads, UCB/EECS-2013-174): Generalized CLOCK whose hand is the head of a
 * non-blocking queue. Nodes with a count go round again with one less; the rest are victims. */
#include <assert.h>

#include "policy/instance.h"
#include "policy/nbq.h"
#include "policy/types.h"

struct nbq_clock {
    struct nbq nbq;
    struct multiqueue queue;
};

static struct policy *nbq_clock_create(const struct policy_config *config)
{
    assert(config->clock_max >= 1 && config->clock_max <= UINT8_MAX);
    struct nbq_clock *clock = policy_allocate(&nbq_clock_type, sizeof *clock);
    if (!clock)
        return NULL;
    nbq_init(&clock->nbq, config, (uint8_t)config->clock_max);
    multiqueue_init(&clock->queue, config->nodes, config->instance, true, config->threads,
                    config->budget);
    return &clock->nbq.policy;
}

static void nbq_clock_destroy(struct policy *policy)
{
    multiqueue_destroy(&((struct nbq_clock *)policy)->queue);
    policy_free(policy);
}

static bool nbq_clock_insert(struct policy *policy, node_id node, uint64_t hash)
{
    (void)hash;
    return nbq_hold((struct nbq *)policy, node, 0);
}

static bool nbq_clock_inherit(struct policy *policy, node_id to, node_id from)
{
    struct nbq *nbq = (struct nbq *)policy;
    return nbq_hold(nbq, to, load_relaxed(&nbq->nodes[from].mark.count));
}

static uint8_t nbq_clock_heat(const struct policy *policy, node_id node)
{
    return load_relaxed(&((const struct nbq *)policy)->nodes[node].mark.count);
}

static bool nbq_clock_insert_with_heat(struct policy *policy, node_id node, uint64_t hash,
                                       uint8_t heat)
{
    (void)hash;
    struct nbq *nbq = (struct nbq *)policy;
    return nbq_hold(nbq, node, MIN_OF(heat, nbq->ceiling));
}

static void nbq_clock_commit(struct policy *policy, const node_id *nodes, size_t count)
{
    multiqueue_push(&((struct nbq_clock *)policy)->queue, nodes, count);
}

static size_t nbq_clock_evict(struct policy *policy, node_id *victims, size_t wanted)
{
    struct nbq_clock *clock = (struct nbq_clock *)policy;
    struct nbq_sweep sweep = {.victims = victims, .wanted = wanted};
    nbq_sweep_clock(&clock->nbq, &clock->queue, &sweep);
    return nbq_sweep_end(&clock->nbq, &sweep);
}

static void nbq_clock_purge(struct policy *policy, size_t steps)
{
    struct nbq_clock *clock = (struct nbq_clock *)policy;
    nbq_purge_queue(&clock->nbq, &clock->queue, steps);
}

static bool nbq_clock_maintain(struct policy *policy)
{
    multiqueue_maintain(&((struct nbq_clock *)policy)->queue);
    return false;
}

static void nbq_clock_stats(const struct policy *policy, struct policy_stats *stats)
{
    nbq_stats(policy, stats);
    stats->bytes = multiqueue_bytes(&((const struct nbq_clock *)policy)->queue);
}

const struct policy_type nbq_clock_type = {
    .name = "nbq-clock",
    .summary = "CLOCK with counters on a lock-free queue",
    .node_size = sizeof(struct queue_node),
    .create = nbq_clock_create,
    .destroy = nbq_clock_destroy,
    .insert = nbq_clock_insert,
    .commit = nbq_clock_commit,
    .hit = nbq_hit,
    .renew = nbq_renew,
    .remove = nbq_remove,
    .evict = nbq_clock_evict,
    .inherit = nbq_clock_inherit,
    .purge = nbq_clock_purge,
    .is_idle = nbq_is_idle,
    .heat = nbq_clock_heat,
    .insert_with_heat = nbq_clock_insert_with_heat,
    .maintain = nbq_clock_maintain,
    .stats = nbq_clock_stats,
};
