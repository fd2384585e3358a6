/* A scan-resistant, self-tuning CLOCK on two non-blocking queues.
 *
 * New keys enter the *probation* queue. When one reaches its head, it moves to the *main* queue, a
 * CLOCK, if it has been hit. The others are evicted, and a ghost table remembers their keys, so
 * that they go straight to the main queue if they come back. That much is S3-FIFO (Yang et al.,
 * SOSP 2023). Two things differ:
 *
 * - Hits that closely follow an insert usually come from the same burst of requests, and do not
 *   show that the key will be wanted later. So time in probation is counted in *epochs*, a node
 *   records the epoch of its insert, and its hits count only BURST_EPOCHS later.
 * - A miss on a key that a queue has only just evicted (a *near miss*) would have been a hit in a
 *   slightly longer queue. So that queue grows by a few items at the other's expense, much as in
 *   ARC (Megiddo and Modha, 2003).
 *
 * Threads update the tuning state with relaxed loads and stores, and may lose each other's updates.
 * That only shifts a threshold slightly; it never decides who owns a node. */
#include <assert.h>
#include <stdlib.h>

#include "base/spinlock.h"
#include "policy/ghost.h"
#include "policy/instance.h"
#include "policy/nbq.h"
#include "policy/thread.h"
#include "policy/types.h"

enum segment {
    PROBATION,
    MAIN,
    SEGMENTS
};

/* A node's epoch is IN_MAIN, or an odd number, the epoch in which it entered probation. A new node
 * that awaits commit() has any other even number: twice its key's fingerprint. */
enum {
    IN_MAIN = 0,
    EPOCH_STEP = 2,
    EPOCHS = 32, /* how many pass while a node goes through probation */
    BURST_EPOCHS = 8,
    CEILING = 3,
    NEAR_MISS_GAIN = 4, /* the items that a queue gains for one near miss */
    /* There is one ghost entry for each item. The main queue has a quarter of them, since only its
     * recent evictions matter. */
    MAIN_GHOST_PART = 4,
    TALLIES_PER_EPOCH = 4, /* how often in an epoch the tuning state is written, with many queues */
};

/* Probation's share of the class, in parts of 2^32. */
#define SHARE(percent) ((int64_t)(percent) * (INT64_C(1) << 32) / 100)
#define SHARE_AT_FIRST SHARE(10)
#define SHARE_MIN SHARE(2)
#define SHARE_MAX SHARE(90)

/* What a thread has done since it last wrote to the tuning state. Written after every batch, that
 * state would pass from core to core as the head of a single queue does. */
struct tally {
    _Alignas(CACHE_LINE) _Atomic int64_t gain; /* see nbq_adaptive_admit() */
    _Atomic size_t inserts, probation_inserts;
    _Atomic size_t evictions[SEGMENTS];
};

struct nbq_adaptive {
    struct nbq nbq;
    _Atomic uint16_t epoch;
    struct budget *budget;
    struct ghost ghosts[SEGMENTS];
    struct multiqueue queues[SEGMENTS];
    struct tally tallies[COUNTERS_STRIPES];

    _Alignas(CACHE_LINE) _Atomic int64_t probation_share;
    _Atomic size_t epoch_progress; /* inserts into probation in this epoch, times EPOCHS */
    _Atomic size_t ghost_items;    /* the number of items that the ghost tables are sized for */
    struct spinlock resizing;      /* lets one thread resize the ghost tables; only ever tried */
};

static size_t nbq_adaptive_ghost_bytes(const struct nbq_adaptive *self)
{
    return ghost_bytes(&self->ghosts[PROBATION]) + ghost_bytes(&self->ghosts[MAIN]);
}

static void nbq_adaptive_destroy(struct policy *policy)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    budget_charge(self->budget, -(int64_t)nbq_adaptive_ghost_bytes(self));
    for (size_t segment = 0; segment < SEGMENTS; segment++) {
        ghost_destroy(&self->ghosts[segment]);
        multiqueue_destroy(&self->queues[segment]);
    }
    free(self);
}

static struct policy *nbq_adaptive_create(const struct policy_config *config)
{
    struct nbq_adaptive *self = policy_allocate(&nbq_adaptive_type, sizeof *self);
    if (!self)
        return NULL;
    nbq_init(&self->nbq, config, (uint8_t)MIN_OF(config->clock_max, (unsigned)CEILING));
    self->budget = config->budget;
    atomic_init(&self->epoch, 1);
    atomic_init(&self->probation_share, SHARE_AT_FIRST);
    for (unsigned segment = 0; segment < SEGMENTS; segment++) {
        multiqueue_init(&self->queues[segment], config->nodes,
                        config->instance * SEGMENTS + segment, false, config->threads,
                        config->budget);
        if (!ghost_init(&self->ghosts[segment], policy_items_max(config))) {
            nbq_adaptive_destroy(&self->nbq.policy);
            return NULL;
        }
    }
    return &self->nbq.policy;
}

static size_t nbq_adaptive_items(const struct nbq_adaptive *self)
{
    return multiqueue_length(&self->queues[PROBATION]) + multiqueue_length(&self->queues[MAIN]);
}

/* The length that probation should have. */
static size_t nbq_adaptive_target(const struct nbq_adaptive *self, size_t items)
{
    return items * (size_t)load_relaxed(&self->probation_share) >> 32;
}

static struct tally *nbq_adaptive_own_tally(struct nbq_adaptive *self)
{
    return &self->tallies[thread_number() % COUNTERS_STRIPES];
}

/* Whether a thread that has counted so many inserts or evictions should pass them on. With a single
 * queue the threads meet anyway, and it always should. */
static bool nbq_adaptive_tally_is_due(const struct nbq_adaptive *self, size_t count, size_t items)
{
    return (multiqueue_width(&self->queues[PROBATION]) == 1 &&
            multiqueue_width(&self->queues[MAIN]) == 1) ||
           count >= nbq_adaptive_target(self, items) / EPOCHS / TALLIES_PER_EPOCH;
}

/* Resizing a ghost table loses its entries, so it waits until the class has grown or shrunk by a
 * third. */
static void nbq_adaptive_fit_ghosts(struct nbq_adaptive *self, size_t items)
{
    size_t fitted = load_relaxed(&self->ghost_items);
    if (likely(items * 3 <= fitted * 4 && items * 3 >= fitted * 2) ||
        !spinlock_try(&self->resizing))
        return;
    int64_t before = (int64_t)nbq_adaptive_ghost_bytes(self);
    ghost_resize(&self->ghosts[PROBATION], items - items / MAIN_GHOST_PART);
    ghost_resize(&self->ghosts[MAIN], items / MAIN_GHOST_PART);
    budget_charge(self->budget, (int64_t)nbq_adaptive_ghost_bytes(self) - before);
    store_relaxed(&self->ghost_items, items);
    spinlock_unlock(&self->resizing);
}

static bool is_fingerprint(uint16_t epoch)
{
    return epoch != IN_MAIN && epoch % EPOCH_STEP == 0;
}

static void nbq_adaptive_hit(struct policy *policy, node_id id)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    struct queue_node *node = &self->nbq.nodes[id];
    uint8_t count = load_relaxed(&node->mark.count);
    if (count >= self->nbq.ceiling)
        return;
    uint16_t epoch = load_relaxed(&node->epoch), age = load_relaxed(&self->epoch) - epoch;
    if (epoch == IN_MAIN || (age >= BURST_EPOCHS * EPOCH_STEP && !is_fingerprint(epoch)))
        store_relaxed(&node->mark.count, count + 1);
}

/* Only prefetches the key's ghost buckets, and notes the key in the node. commit() looks it up,
 * when the buckets have had time to reach the processor's cache. */
static bool nbq_adaptive_insert(struct policy *policy, node_id id, uint64_t hash)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    if (!nbq_hold(&self->nbq, id, 0))
        return false;
    struct ghost_key key = ghost_key(hash);
    for (size_t segment = 0; segment < SEGMENTS; segment++)
        __builtin_prefetch(ghost_bucket(&self->ghosts[segment], key));
    store_relaxed(&self->nbq.nodes[id].epoch, key.fingerprint * EPOCH_STEP);
    queue_set_note(&self->nbq.nodes[id], key.place);
    return true;
}

static bool nbq_adaptive_inherit(struct policy *policy, node_id to, node_id from)
{
    struct nbq *nbq = (struct nbq *)policy;
    if (!nbq_hold(nbq, to, load_relaxed(&nbq->nodes[from].mark.count)))
        return false;
    uint16_t epoch = load_relaxed(&nbq->nodes[from].epoch);
    if (is_fingerprint(epoch))
        epoch = load_relaxed(&((struct nbq_adaptive *)policy)->epoch);
    store_relaxed(&nbq->nodes[to].epoch, epoch);
    return true;
}

/* A place in the main queue is worth one hit, which is what it takes to get there. */
static uint8_t nbq_adaptive_heat(const struct policy *policy, node_id id)
{
    const struct queue_node *node = &((const struct nbq *)policy)->nodes[id];
    return load_relaxed(&node->mark.count) + (load_relaxed(&node->epoch) == IN_MAIN);
}

static bool nbq_adaptive_insert_with_heat(struct policy *policy, node_id id, uint64_t hash,
                                          uint8_t heat)
{
    (void)hash;
    assert(heat > 0);
    struct nbq *nbq = (struct nbq *)policy;
    if (!nbq_hold(nbq, id, (uint8_t)MIN_OF(heat - 1, nbq->ceiling)))
        return false;
    store_relaxed(&nbq->nodes[id].epoch, IN_MAIN);
    return true;
}

/* Returns the queue for a new node. A near miss adds 1 to `gain` if probation evicted the key, and
 * subtracts 1 if the main queue did. An inherited node has no key, and keeps its queue. */
static enum segment nbq_adaptive_admit(struct nbq_adaptive *self, struct queue_node *node,
                                       int64_t *gain)
{
    uint16_t epoch = load_relaxed(&node->epoch);
    if (is_fingerprint(epoch)) {
        struct ghost_key key = {queue_note(node), epoch / EPOCH_STEP};
        enum ghost_age probation = ghost_take(&self->ghosts[PROBATION], key);
        enum ghost_age main = ghost_take(&self->ghosts[MAIN], key);
        *gain += (probation == GHOST_RECENT) - (main == GHOST_RECENT);
        bool returns = probation != GHOST_UNKNOWN || main == GHOST_RECENT;
        epoch = returns ? IN_MAIN : load_relaxed(&self->epoch);
        store_relaxed(&node->epoch, epoch);
    }
    return epoch == IN_MAIN ? MAIN : PROBATION;
}

/* Moves probation's share by a tally's near misses, and the epoch by its inserts. */
static void nbq_adaptive_tune(struct nbq_adaptive *self, struct tally *tally, size_t items)
{
    int64_t gain = load_relaxed(&tally->gain);
    size_t inserts = load_relaxed(&tally->probation_inserts);
    store_relaxed(&tally->gain, 0);
    store_relaxed(&tally->inserts, 0);
    store_relaxed(&tally->probation_inserts, 0);
    if (gain != 0) {
        int64_t probation_share = load_relaxed(&self->probation_share) +
                                  gain * NEAR_MISS_GAIN * SHARE(100) / (int64_t)(items + 1);
        store_relaxed(&self->probation_share,
                      MIN_OF(MAX_OF(probation_share, SHARE_MIN), SHARE_MAX));
    }
    size_t probation_length = nbq_adaptive_target(self, items) + 1;
    size_t progress = load_relaxed(&self->epoch_progress) + inserts * EPOCHS;
    if (progress >= probation_length) {
        add_relaxed(&self->epoch,
                    (uint16_t)(MIN_OF(progress / probation_length, (size_t)EPOCHS) * EPOCH_STEP));
        progress %= probation_length;
    }
    store_relaxed(&self->epoch_progress, progress);
}

static void nbq_adaptive_commit(struct policy *policy, const node_id *ids, size_t count)
{
    assert(count <= POLICY_BATCH_MAX);
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    node_id chains[SEGMENTS][POLICY_BATCH_MAX];
    size_t lengths[SEGMENTS] = {0};
    int64_t gain = 0;
    for (size_t i = 0; i < count; i++) {
        enum segment segment = nbq_adaptive_admit(self, &self->nbq.nodes[ids[i]], &gain);
        chains[segment][lengths[segment]++] = ids[i];
    }
    for (size_t segment = 0; segment < SEGMENTS; segment++)
        if (lengths[segment] > 0)
            multiqueue_push(&self->queues[segment], chains[segment], lengths[segment]);

    struct tally *tally = nbq_adaptive_own_tally(self);
    add_relaxed(&tally->gain, gain);
    add_relaxed(&tally->inserts, count);
    add_relaxed(&tally->probation_inserts, lengths[PROBATION]);
    size_t items = nbq_adaptive_items(self);
    if (nbq_adaptive_tally_is_due(self, load_relaxed(&tally->inserts), items))
        nbq_adaptive_tune(self, tally, items);
}

/* Takes up to `most` nodes from probation: the hit ones to the main queue, the rest as victims. */
static void nbq_adaptive_sweep_probation(struct nbq_adaptive *self, struct nbq_sweep *sweep,
                                         size_t most)
{
    struct queue_node *nodes = self->nbq.nodes;
    struct multiqueue *probation = &self->queues[PROBATION];
    node_id batch[NBQ_POP_MAX];
    /* Half of the steps are kept for the main queue, so that its sweep can still find a victim. */
    while (most > 0 && sweep->found < sweep->wanted && sweep->steps < NBQ_SWEEP_STEPS / 2) {
        size_t size = nbq_pop_limit(&self->nbq, probation), promoted = 0;
        size_t count = multiqueue_pop_until(probation, batch, MIN_OF(most, size),
                                            nbq_mark(NBQ_HELD, 0), sweep->wanted - sweep->found);
        if (count == 0)
            break;
        for (size_t i = 0; i < count; i++) {
            struct queue_node *node = &nodes[batch[i]];
            if (unlikely(nbq_free_if_dead(node))) {
                sweep->dropped++;
            } else if (sweep->found == sweep->wanted || !nbq_claim(sweep, nodes, batch[i])) {
                store_relaxed(&node->mark.count, load_relaxed(&node->mark.count) > 1);
                store_relaxed(&node->epoch, IN_MAIN);
                batch[promoted++] = batch[i];
            }
        }
        multiqueue_push(&self->queues[MAIN], batch, promoted);
        sweep->steps += count;
        most -= count;
    }
}

static void nbq_adaptive_count_evictions(struct nbq_adaptive *self, enum segment segment,
                                         size_t count, size_t items)
{
    _Atomic size_t *evictions = &nbq_adaptive_own_tally(self)->evictions[segment];
    count += load_relaxed(evictions);
    if (nbq_adaptive_tally_is_due(self, count, items)) {
        ghost_advance(&self->ghosts[segment], count, items);
        count = 0;
    }
    store_relaxed(evictions, count);
}

static size_t nbq_adaptive_evict(struct policy *policy, node_id *victims, size_t wanted)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    struct nbq_sweep sweep = {.victims = victims, .wanted = wanted};
    size_t in_probation = multiqueue_length(&self->queues[PROBATION]);
    size_t items = in_probation + multiqueue_length(&self->queues[MAIN]);
    size_t target = nbq_adaptive_target(self, items);
    nbq_adaptive_fit_ghosts(self, items);

    nbq_adaptive_sweep_probation(self, &sweep, in_probation > target ? in_probation - target : 0);
    size_t from_main = sweep.found;
    if (sweep.found < wanted)
        nbq_sweep_clock(&self->nbq, &self->queues[MAIN], &sweep);
    from_main = sweep.found - from_main;
    if (unlikely(sweep.found == 0)) { /* the main queue is empty, or other threads popped it all */
        nbq_adaptive_sweep_probation(self, &sweep, SIZE_MAX);
        if (sweep.found == 0)
            nbq_sweep_clock(&self->nbq, &self->queues[MAIN], &sweep);
    }

    nbq_adaptive_count_evictions(self, PROBATION, sweep.found - from_main, items);
    nbq_adaptive_count_evictions(self, MAIN, from_main, items);
    return nbq_sweep_end(&self->nbq, &sweep);
}

static void nbq_adaptive_evicted(struct policy *policy, node_id id, uint64_t hash)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    enum segment segment = load_relaxed(&self->nbq.nodes[id].epoch) == IN_MAIN ? MAIN : PROBATION;
    ghost_add(&self->ghosts[segment], ghost_key(hash));
}

/* Each queue gets steps in proportion to its length, so both are gone through in the same number of
 * calls. The few extra steps make up for rounding down. */
static void nbq_adaptive_purge(struct policy *policy, size_t steps)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    size_t items = nbq_adaptive_items(self) + 1;
    for (size_t segment = 0; segment < SEGMENTS; segment++) {
        size_t length = multiqueue_length(&self->queues[segment]);
        nbq_purge_queue(&self->nbq, &self->queues[segment],
                        MIN_OF(steps, items) * length / items + 3);
    }
}

/* The ghost tables are resized on eviction. A class that has lost its pages no longer evicts, so
 * this shrinks its tables instead. */
static bool nbq_adaptive_maintain(struct policy *policy)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    size_t items = nbq_adaptive_items(self);
    if (items < load_relaxed(&self->ghost_items))
        nbq_adaptive_fit_ghosts(self, items);
    for (size_t segment = 0; segment < SEGMENTS; segment++)
        multiqueue_maintain(&self->queues[segment]);
    return false;
}

static void nbq_adaptive_stats(const struct policy *policy, struct policy_stats *stats)
{
    const struct nbq_adaptive *self = (const struct nbq_adaptive *)policy;
    nbq_stats(policy, stats);
    stats->bytes = nbq_adaptive_ghost_bytes(self) + multiqueue_bytes(&self->queues[PROBATION]) +
                   multiqueue_bytes(&self->queues[MAIN]);
}

const struct policy_type nbq_adaptive_type = {
    .name = "nbq-adaptive",
    .summary = "scan-resistant, self-tuning CLOCK on lock-free queues",
    .node_size = sizeof(struct queue_node),
    .create = nbq_adaptive_create,
    .destroy = nbq_adaptive_destroy,
    .insert = nbq_adaptive_insert,
    .commit = nbq_adaptive_commit,
    .hit = nbq_adaptive_hit,
    .renew = nbq_renew,
    .remove = nbq_remove,
    .evict = nbq_adaptive_evict,
    .evicted = nbq_adaptive_evicted,
    .inherit = nbq_adaptive_inherit,
    .purge = nbq_adaptive_purge,
    .is_idle = nbq_is_idle,
    .maintain = nbq_adaptive_maintain,
    .heat = nbq_adaptive_heat,
    .insert_with_heat = nbq_adaptive_insert_with_heat,
    .stats = nbq_adaptive_stats,
};
