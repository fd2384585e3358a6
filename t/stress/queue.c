/* The queue with so few nodes that each comes round again while other threads sleep. */
#include "policy/queue.h"

#include "base/random.h"
#include "stress/threads.h"
#include "unit/policy/rig.h"

enum {
    NODES_MAX = 16,
    QUEUES = 2,
    BATCH = 4,
};

static const size_t node_counts[] = {1, 2, 3, 5, NODES_MAX};
static struct queue_node nodes[NODE_FIRST + NODES_MAX];
static struct queue queues[QUEUES];
static _Atomic bool is_popped[NODE_FIRST + NODES_MAX];

/* Written before a push and read after the pop, with nothing but the queue to order the two. */
static struct {
    unsigned queue, pusher;
    uint64_t serial;
} labels[NODE_FIRST + NODES_MAX];

static _Thread_local uint64_t pushes, latest[QUEUES][THREADS_COUNT];

static size_t take(unsigned queue, node_id *ids, size_t most)
{
    size_t count = queue_pop(&queues[queue], ids, most);
    for (size_t i = 0; i < count; i++) {
        require(ids[i] >= NODE_FIRST && ids[i] < COUNT_OF(nodes));
        require(!atomic_exchange_explicit(&is_popped[ids[i]], true, memory_order_relaxed));
        require(labels[ids[i]].queue == queue);
        /* One thread's nodes come out in the order in which it put them in. */
        uint64_t *serial = &latest[queue][labels[ids[i]].pusher];
        require(labels[ids[i]].serial >= *serial);
        *serial = labels[ids[i]].serial;
    }
    return count;
}

static void pass_nodes_on(unsigned thread, uint64_t *random)
{
    node_id ids[BATCH];
    size_t count = take(random_below(random, QUEUES), ids, 1 + random_below(random, BATCH));
    unsigned queue = random_below(random, QUEUES);
    for (size_t i = 0; i < count; i++) {
        /* A slow pop may take a note for an id: of no node, the dummy, a node, or beyond them. */
        const uint32_t notes[] = {NODE_NONE, 1, NODE_FIRST, COUNT_OF(nodes), NODE_LAST};
        if (random_below(random, 2))
            queue_set_note(&nodes[ids[i]], notes[random_below(random, COUNT_OF(notes))]);
        labels[ids[i]].queue = queue;
        labels[ids[i]].pusher = thread;
        labels[ids[i]].serial = ++pushes;
        store_relaxed(&is_popped[ids[i]], false);
    }
    queue_push(&queues[queue], ids, count);
    require(queue_length(&queues[queue]) < 300); /* however long this thread sleeps in it */
}

static void start_with(size_t count)
{
    memset(labels, 0, sizeof labels);
    memset(latest, 0, sizeof latest);
    for (unsigned i = 0; i < QUEUES; i++)
        queue_init(&queues[i], nodes, i, i == 0);
    for (size_t i = 0; i < count; i++) {
        is_popped[rig_node(i)] = false;
        queue_push(&queues[0], &(node_id){rig_node(i)}, 1);
    }
}

static size_t take_all(void)
{
    size_t total = 0;
    node_id id;
    for (unsigned i = 0; i < QUEUES; i++)
        while (take(i, &id, 1))
            total++;
    return total;
}

START_TEST(no_node_is_lost_doubled_or_out_of_order)
{
    start_with(node_counts[_i]);
    threads_run(40000, pass_nodes_on, NULL);
    ck_assert_uint_eq(take_all(), node_counts[_i]);
}
END_TEST

static void pop_and_push_one(unsigned thread, uint64_t *random)
{
    (void)thread;
    (void)random;
    node_id id;
    require(queue_pop(&queues[0], &id, 1) == 1);
    queue_push(&queues[0], &id, 1);
}

START_TEST(with_a_node_for_each_thread_none_finds_it_empty)
{
    start_with(THREADS_COUNT);
    threads_run(20000, pop_and_push_one, NULL);
    ck_assert_uint_eq(take_all(), THREADS_COUNT);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("queue stress");
    TCase *tests = suite_add_case(suite, "queue");
    tcase_add_loop_test(tests, no_node_is_lost_doubled_or_out_of_order, 0, COUNT_OF(node_counts));
    tcase_add_test(tests, with_a_node_for_each_thread_none_finds_it_empty);
    return suite;
}
