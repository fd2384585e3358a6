/* A scan-resistant, self-tuning CLOCK on two non-blocking queues.
 *
 * New keys wait in *probation*. One that is hit there moves to the *main* queue, a CLOCK, when its
 * turn comes; the others are evicted and remembered, and go straight to the main queue if they come
 * back. That much is S3-FIFO (Yang et al., SOSP 2023). Two things differ:
 *
 * - Hits that closely follow the insert are one burst with it, and prove nothing. A node in
 *   probation bears the epoch of its insert in `spare`, and its hits count some epochs later.
 * - A miss on a key that a queue has only just evicted would have been a hit in a slightly longer
 *   queue, so that queue gains a few places from the other, much as in ARC (Megiddo and Modha,
 * 2003).
 *
 * The tuning state is relaxed and not even locked: a lost update shifts a threshold by a hair. */
#include <stdlib.h>

#include "base/spinlock.h"
#include "policy/ghost.h"
#include "policy/nbq.h"
#include "policy/types.h"

enum side {
    PROBATION,
    MAIN,
    SIDES
};

enum {
    IN_MAIN = 0,    /* for `spare`; epochs are odd */
    EPOCH_STEP = 2, /* keeps them so */
    EPOCHS = 32,    /* on the way through probation */
    BURST_EPOCHS = 8,
    CEILING = 3,
    PLACES = 4,          /* that a queue gains for one near miss */
    MAIN_GHOST_PART = 4, /* of one ghost an item: only its recent ones matter */
};

/* Probation's share of the class, in parts of 2^32. */
#define SHARE(percent) ((int64_t)(percent) * (INT64_C(1) << 32) / 100)
#define SHARE_AT_FIRST SHARE(10)
#define SHARE_MIN SHARE(2)
#define SHARE_MAX SHARE(90)

struct nbq_adaptive {
    struct nbq nbq;
    _Atomic uint16_t epoch;
    struct budget *budget;
    struct ghost ghosts[SIDES];
    struct queue queues[SIDES];

    _Alignas(CACHE_LINE) _Atomic int64_t share;
    _Atomic size_t epoch_inserts;
    _Atomic size_t ghost_items; /* the size of class that the ghosts were made for */
    struct spinlock resizing;
};

static size_t nbq_adaptive_bytes(const struct nbq_adaptive *self)
{
    return ghost_bytes(&self->ghosts[PROBATION]) + ghost_bytes(&self->ghosts[MAIN]);
}

static void nbq_adaptive_destroy(struct policy *policy)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    budget_charge(self->budget, -(int64_t)nbq_adaptive_bytes(self));
    for (size_t side = 0; side < SIDES; side++)
        ghost_destroy(&self->ghosts[side]);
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
    atomic_init(&self->share, SHARE_AT_FIRST);
    for (unsigned side = 0; side < SIDES; side++) {
        queue_init(&self->queues[side], config->nodes, config->instance * SIDES + side);
        if (!ghost_init(&self->ghosts[side], policy_items_max(config))) {
            nbq_adaptive_destroy(&self->nbq.policy);
            return NULL;
        }
    }
    return &self->nbq.policy;
}

static size_t nbq_adaptive_items(const struct nbq_adaptive *self)
{
    return queue_length(&self->queues[PROBATION]) + queue_length(&self->queues[MAIN]);
}

/* The length that probation should have. */
static size_t nbq_adaptive_target(const struct nbq_adaptive *self, size_t items)
{
    return items * (size_t)load_relaxed(&self->share) >> 32;
}

/* Resizing loses the ghosts' memory, so it waits until the class has changed by a third. */
static void nbq_adaptive_fit_ghosts(struct nbq_adaptive *self, size_t items)
{
    size_t fitted = load_relaxed(&self->ghost_items);
    if (likely(items * 3 <= fitted * 4 && items * 3 >= fitted * 2) ||
        !spinlock_try(&self->resizing))
        return;
    int64_t before = (int64_t)nbq_adaptive_bytes(self);
    ghost_resize(&self->ghosts[PROBATION], items - items / MAIN_GHOST_PART);
    ghost_resize(&self->ghosts[MAIN], items / MAIN_GHOST_PART);
    budget_charge(self->budget, (int64_t)nbq_adaptive_bytes(self) - before);
    store_relaxed(&self->ghost_items, items);
    spinlock_unlock(&self->resizing);
}

static void nbq_adaptive_hit(struct policy *policy, node_id id)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    struct queue_node *node = &self->nbq.nodes[id];
    uint8_t count = load_relaxed(&node->mark.count);
    if (count >= self->nbq.ceiling)
        return;
    uint16_t born = load_relaxed(&node->spare), age = load_relaxed(&self->epoch) - born;
    if (born == IN_MAIN || age >= BURST_EPOCHS * EPOCH_STEP)
        store_relaxed(&node->mark.count, count + 1);
}

/* The ghosts are asked at commit(), by when their buckets have arrived. */
static bool nbq_adaptive_insert(struct policy *policy, node_id id, uint64_t hash)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    if (!nbq_hold(&self->nbq, id, 0))
        return false;
    uint32_t key = ghost_key(hash);
    for (size_t side = 0; side < SIDES; side++)
        __builtin_prefetch(ghost_bucket(&self->ghosts[side], key));
    store_relaxed(&self->nbq.nodes[id].spare, load_relaxed(&self->epoch));
    queue_set_note(&self->nbq.nodes[id], key);
    return true;
}

static bool nbq_adaptive_inherit(struct policy *policy, node_id to, node_id from)
{
    struct nbq *nbq = (struct nbq *)policy;
    if (!nbq_hold(nbq, to, load_relaxed(&nbq->nodes[from].mark.count)))
        return false;
    store_relaxed(&nbq->nodes[to].spare, load_relaxed(&nbq->nodes[from].spare));
    queue_set_note(&nbq->nodes[to], 0);
    return true;
}

/* Returns the queue for a new node, and adds to the near misses in favour of probation. */
static enum side nbq_adaptive_admit(struct nbq_adaptive *self, struct queue_node *node,
                                    int64_t *gain)
{
    uint32_t key = queue_note(node);
    if (key != 0) {
        enum ghost_memory probation = ghost_take(&self->ghosts[PROBATION], key);
        enum ghost_memory main = ghost_take(&self->ghosts[MAIN], key);
        *gain += (probation == GHOST_RECENT) - (main == GHOST_RECENT);
        if (probation != GHOST_UNKNOWN || main == GHOST_RECENT)
            store_relaxed(&node->spare, IN_MAIN);
    }
    return load_relaxed(&node->spare) == IN_MAIN ? MAIN : PROBATION;
}

static void nbq_adaptive_commit(struct policy *policy, const node_id *ids, size_t count)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    node_id chains[SIDES][POLICY_BATCH_MAX];
    size_t lengths[SIDES] = {0};
    int64_t gain = 0;
    for (size_t i = 0; i < count; i++) {
        enum side side = nbq_adaptive_admit(self, &self->nbq.nodes[ids[i]], &gain);
        chains[side][lengths[side]++] = ids[i];
    }
    for (size_t side = 0; side < SIDES; side++)
        if (lengths[side] > 0)
            queue_push(&self->queues[side], chains[side], lengths[side]);

    size_t items = nbq_adaptive_items(self);
    if (gain != 0) {
        int64_t share =
            load_relaxed(&self->share) + gain * PLACES * SHARE(100) / (int64_t)(items + 1);
        store_relaxed(&self->share, MIN_OF(MAX_OF(share, SHARE_MIN), SHARE_MAX));
    }
    size_t way = nbq_adaptive_target(self, items) + 1;
    size_t progress = load_relaxed(&self->epoch_inserts) + lengths[PROBATION] * EPOCHS;
    if (progress >= way) {
        add_relaxed(&self->epoch, (uint16_t)(MIN_OF(progress / way, (size_t)EPOCHS) * EPOCH_STEP));
        progress %= way;
    }
    store_relaxed(&self->epoch_inserts, progress);
}

/* Takes up to `most` nodes from probation: the hit ones to the main queue, the rest as victims. */
static void nbq_adaptive_judge(struct nbq_adaptive *self, struct nbq_sweep *sweep, size_t most)
{
    struct queue_node *nodes = self->nbq.nodes;
    struct queue *probation = &self->queues[PROBATION];
    node_id hand[NBQ_HAND_MAX];
    /* The main sweep is left steps enough to find a victim. */
    while (most > 0 && sweep->found < sweep->wanted && sweep->steps < NBQ_SWEEP_STEPS / 2) {
        size_t size = nbq_hand_size(&self->nbq, probation), promoted = 0;
        size_t count = queue_pop_until(probation, hand, MIN_OF(most, size), nbq_mark(NBQ_HELD, 0),
                                       sweep->wanted - sweep->found);
        if (count == 0)
            break;
        for (size_t i = 0; i < count; i++) {
            struct queue_node *node = &nodes[hand[i]];
            if (unlikely(nbq_drop(node))) {
                sweep->dropped++;
            } else if (sweep->found == sweep->wanted || !nbq_claim(sweep, nodes, hand[i])) {
                store_relaxed(&node->mark.count, load_relaxed(&node->mark.count) > 1);
                store_relaxed(&node->spare, IN_MAIN);
                hand[promoted++] = hand[i];
            }
        }
        queue_push(&self->queues[MAIN], hand, promoted);
        sweep->steps += count;
        most -= count;
    }
}

static size_t nbq_adaptive_evict(struct policy *policy, node_id *victims, size_t wanted)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    struct nbq_sweep sweep = {.victims = victims, .wanted = wanted};
    size_t waiting = queue_length(&self->queues[PROBATION]);
    size_t items = waiting + queue_length(&self->queues[MAIN]);
    size_t target = nbq_adaptive_target(self, items);
    nbq_adaptive_fit_ghosts(self, items);

    nbq_adaptive_judge(self, &sweep, waiting > target ? waiting - target : 0);
    size_t from_main = sweep.found;
    if (sweep.found < wanted)
        nbq_sweep_clock(&self->nbq, &self->queues[MAIN], &sweep);
    from_main = sweep.found - from_main;
    if (unlikely(sweep.found == 0)) { /* the main queue is empty, or in other hands */
        nbq_adaptive_judge(self, &sweep, SIZE_MAX);
        if (sweep.found == 0)
            nbq_sweep_clock(&self->nbq, &self->queues[MAIN], &sweep);
    }

    ghost_count(&self->ghosts[PROBATION], sweep.found - from_main, items);
    ghost_count(&self->ghosts[MAIN], from_main, items);
    return nbq_sweep_end(&self->nbq, &sweep);
}

static void nbq_adaptive_evicted(struct policy *policy, node_id id, uint64_t hash)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    enum side side = load_relaxed(&self->nbq.nodes[id].spare) == IN_MAIN ? MAIN : PROBATION;
    ghost_add(&self->ghosts[side], ghost_key(hash));
}

/* Each queue turns by its share of the steps, so both come full circle together. */
static void nbq_adaptive_purge(struct policy *policy, size_t steps)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    size_t items = nbq_adaptive_items(self) + 1;
    for (size_t side = 0; side < SIDES; side++) {
        size_t length = queue_length(&self->queues[side]);
        nbq_purge_queue(&self->nbq, &self->queues[side], MIN_OF(steps, items) * length / items + 3);
    }
}

/* A class that has lost its items no longer evicts, and must still give its ghosts back. */
static bool nbq_adaptive_maintain(struct policy *policy)
{
    struct nbq_adaptive *self = (struct nbq_adaptive *)policy;
    size_t items = nbq_adaptive_items(self);
    if (items < load_relaxed(&self->ghost_items))
        nbq_adaptive_fit_ghosts(self, items);
    return false;
}

static void nbq_adaptive_stats(const struct policy *policy, struct policy_stats *stats)
{
    nbq_stats(policy, stats);
    stats->bytes = nbq_adaptive_bytes((const struct nbq_adaptive *)policy);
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
    .stats = nbq_adaptive_stats,
};
