/* Every call of every policy at once, on two instances that pass nodes between them. A lock for
 * each node stands for the cache's shard lock, and guards the test's own record of who owns the
 * node. */
#include "base/random.h"
#include "base/spinlock.h"
#include "stress/threads.h"
#include "unit/policy/rig.h"

enum {
    NODES_MAX = 12000,
    PENDING_MAX = 4,
};

enum owner {
    CACHE,
    POLICY,
    EVICTOR, /* remove() or renew() failed, so some evict() must be about to return it */
};

static const size_t node_counts[] = {3, 40, 3000, NODES_MAX};
static struct rig rig;

static struct chunk {
    struct spinlock lock;
    enum owner owner;
    unsigned which; /* the instance that had it last */
} chunks[NODES_MAX];

static _Thread_local struct {
    node_id ids[PENDING_MAX];
    size_t count;
} pending[2];

static _Atomic uint64_t victims_seen, instance_changes;

static struct policy *instance(unsigned which)
{
    return which ? rig.other : rig.policy;
}

static void commit_all(unsigned thread)
{
    (void)thread;
    for (unsigned which = 0; which < 2; which++) {
        if (pending[which].count > 0)
            rig.type->commit(instance(which), pending[which].ids, pending[which].count);
        pending[which].count = 0;
    }
}

static void commit_later(unsigned which, node_id id)
{
    pending[which].ids[pending[which].count++] = id;
}

static void insert(struct chunk *chunk, node_id id, uint64_t *random)
{
    if (random_below(random, 3) == 0 && rig_is_idle(instance(chunk->which), id)) {
        if (random_below(random, 2))
            rig_zero(&rig, id);
        chunk->which ^= 1;
        atomic_fetch_add_explicit(&instance_changes, 1, memory_order_relaxed);
    }
    chunk->owner = POLICY;
    uint64_t hash = rig_hash(random_below(random, 2 * rig.items));
    uint8_t heat = random_below(random, 4) ? 0 : (uint8_t)random_below(random, 5);
    if (policy_insert_with_heat(instance(chunk->which), id, hash, heat))
        commit_later(chunk->which, id);
}

/* Gives the item of a node that has just been removed to another node, if that one is free. */
static void move(size_t from, size_t to)
{
    unsigned which = chunks[from].which;
    if (!spinlock_try(&chunks[to].lock))
        return;
    if (chunks[to].owner == CACHE && chunks[to].which == which) {
        chunks[to].owner = POLICY;
        if (rig.type->inherit(instance(which), rig_node(to), rig_node(from)))
            commit_later(which, rig_node(to));
    }
    spinlock_unlock(&chunks[to].lock);
}

static void write_node(size_t index, uint64_t *random)
{
    struct chunk *chunk = &chunks[index];
    spinlock_lock(&chunk->lock);
    struct policy *policy = instance(chunk->which);
    if (chunk->owner == CACHE)
        insert(chunk, rig_node(index), random);
    else if (chunk->owner == EVICTOR)
        require(!rig.type->renew(policy, rig_node(index)));
    else if (random_below(random, 2))
        chunk->owner = rig.type->renew(policy, rig_node(index)) ? POLICY : EVICTOR;
    else
        chunk->owner = rig.type->remove(policy, rig_node(index)) ? CACHE : EVICTOR;
    if (chunk->owner == CACHE && random_below(random, 2))
        move(index, random_below(random, rig.items));
    spinlock_unlock(&chunk->lock);
}

static void receive(unsigned which, const node_id *victims, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        require(victims[i] >= NODE_FIRST && victims[i] < rig_node(rig.items));
        struct chunk *chunk = &chunks[victims[i] - NODE_FIRST];
        spinlock_lock(&chunk->lock);
        require(chunk->owner != CACHE && chunk->which == which);
        if (rig.type->evicted)
            rig.type->evicted(instance(which), victims[i], rig_hash(victims[i]));
        chunk->owner = CACHE;
        spinlock_unlock(&chunk->lock);
    }
    atomic_fetch_add_explicit(&victims_seen, count, memory_order_relaxed);
}

static void any_call(unsigned thread, uint64_t *random)
{
    unsigned which = random_below(random, 2), choice = random_below(random, 100);
    size_t index = random_below(random, rig.items);
    node_id victims[4];
    if (choice < 50)
        write_node(index, random);
    else if (choice < 85)
        rig.type->hit(instance(which), rig_node(index));
    else if (choice < 91)
        receive(which, victims, rig.type->evict(instance(which), victims, 1 + index % 4));
    else if (choice < 93 && rig.type->purge)
        rig.type->purge(instance(which), 1 + index % 50);
    else if (choice < 95 && rig.type->maintain && thread == THREADS_COUNT - 1)
        rig.type->maintain(instance(which));
    else if (choice == 95)
        require(rig_stats(instance(which)).bytes < 1 << 20);
    else if (choice == 96)
        policy_heat(instance(which), rig_node(index));
    if (choice > 90 || MAX_OF(pending[0].count, pending[1].count) == PENDING_MAX)
        commit_all(thread);
}

START_TEST(every_node_has_one_owner_at_all_times)
{
    size_t nodes = node_counts[_i % COUNT_OF(node_counts)];
    rig_open_for(&rig, policy_types[_i / COUNT_OF(node_counts)], nodes, 3,
                 nodes == NODES_MAX ? THREADS_COUNT : 2);
    memset(chunks, 0, sizeof chunks);
    if (nodes == NODES_MAX) { /* full from the start, so that the NbQ policies get several queues */
        rig_fill(rig.policy, nodes);
        for (size_t i = 0; i < nodes; i++)
            chunks[i].owner = POLICY;
        if (rig.type->maintain)
            rig.type->maintain(rig.policy);
    }
    victims_seen = instance_changes = 0;
    threads_run(10000, any_call, commit_all);
    /* The run must have had evictions and changes of instance, or it has shown nothing. */
    ck_assert_uint_gt(victims_seen, 0);
    ck_assert_uint_gt(instance_changes, 0);

    size_t dead_nodes = 0;
    for (size_t i = 0; i < rig.items; i++) {
        require(chunks[i].owner != EVICTOR);
        dead_nodes +=
            chunks[i].owner == CACHE && !rig_is_idle(instance(chunks[i].which), rig_node(i));
    }
    ck_assert_uint_eq(rig_stats(rig.policy).dead_nodes + rig_stats(rig.other).dead_nodes,
                      dead_nodes);

    node_id victims[POLICY_BATCH_MAX];
    for (unsigned which = 0; which < 2; which++)
        for (size_t count; (count = rig_evict(instance(which), victims, POLICY_BATCH_MAX));)
            receive(which, victims, count);
    for (size_t i = 0; i < rig.items; i++)
        require(chunks[i].owner == CACHE && rig_is_idle(instance(chunks[i].which), rig_node(i)));
    ck_assert_uint_eq(rig_stats(rig.policy).victims + rig_stats(rig.other).victims, victims_seen);
    rig_close(&rig);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("policy stress");
    for (int policy = 0, sizes = COUNT_OF(node_counts); policy_types[policy]; policy++)
        tcase_add_loop_test(suite_add_case(suite, policy_types[policy]->name),
                            every_node_has_one_owner_at_all_times, policy * sizes,
                            (policy + 1) * sizes);
    return suite;
}
