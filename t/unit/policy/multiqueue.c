/* Several queues as one. A single thread plays all the workers, so every run is the same. */
#include "policy/multiqueue.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/random.h"
#include "policy/thread.h"
#include "unit/policy/rig.h"

enum {
    WORKERS = 16,
    NODES = 2 * WORKERS * MULTIQUEUE_NODES_PER_QUEUE,
    BATCH = 16,
    LENGTH = 16 * NODES, /* of a trace */
};

static unsigned evenly(size_t step)
{
    return 1 + (unsigned)(rig_hash(step / BATCH) % WORKERS);
}

static unsigned one_alone(size_t step)
{
    (void)step;
    return 5;
}

/* Each worker does half as much as the one before. */
static unsigned unevenly(size_t step)
{
    return 1 + (unsigned)__builtin_ctzll(rig_hash(step / BATCH) | 1U << (WORKERS - 1));
}

/* One does all the work, and then another. */
static unsigned in_shifts(size_t step)
{
    return 1 + (unsigned)(step / (NODES * 2 / 3) % WORKERS);
}

static unsigned one_and_then_all(size_t step)
{
    return step / NODES % 4 == 0 ? 1 : evenly(step);
}

static const struct {
    const char *name;
    unsigned (*thread_at)(size_t step);
} sharings[] = {{"evenly", evenly},
                {"one alone", one_alone},
                {"unevenly", unevenly},
                {"in shifts", in_shifts},
                {"one and then all", one_and_then_all}};

static struct queue_node nodes[NODE_FIRST + NODES];
static struct multiqueue multi;
static struct budget budget;
static size_t pushes;
static struct {
    size_t serial;
    unsigned pusher;
} labels[NODE_FIRST + NODES];

static void push(const node_id *ids, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        labels[ids[i]].serial = pushes++;
        labels[ids[i]].pusher = thread_number();
    }
    multiqueue_push(&multi, ids, count);
}

static size_t pop(node_id *ids)
{
    return multiqueue_pop_until(&multi, ids, BATCH, 0, SIZE_MAX);
}

static void fill(unsigned threads, unsigned (*thread_at)(size_t step))
{
    pushes = 0;
    multiqueue_init(&multi, nodes, 1, true, threads, &budget);
    for (size_t i = 0; i < NODES; i++) {
        thread_own_number = thread_at(i);
        push(&(node_id){rig_node(i)}, 1);
        if (i % 1024 == 0)
            multiqueue_maintain(&multi);
    }
}

static void destroy(void)
{
    ck_assert_int_eq(budget.used, multiqueue_bytes(&multi));
    multiqueue_destroy(&multi);
    ck_assert_int_eq(budget.used, 0);
}

START_TEST(nodes_leave_nearly_in_order_however_the_work_is_shared)
{
    fill(WORKERS, sharings[_i].thread_at);
    ck_assert_uint_eq(multiqueue_width(&multi), WORKERS);
    node_id ids[BATCH];
    while (pushes < (size_t)6 * NODES) {
        thread_own_number = sharings[_i].thread_at(pushes);
        size_t count = pop(ids);
        require(count > 0);
        for (size_t i = 0; i < count; i++) {
            size_t age = pushes - labels[ids[i]].serial; /* in one queue, NODES */
            require(age > NODES - NODES / 12 && age < NODES + NODES / 12);
        }
        push(ids, count);
        size_t length = multiqueue_length(&multi);
        require(length > NODES - NODES / 12 && length < NODES + NODES / 12);
    }
    destroy();
}
END_TEST

START_TEST(even_workers_seldom_touch_each_others_queues)
{
    fill(WORKERS, evenly);
    node_id ids[BATCH];
    size_t own = 0, all = 0;
    for (size_t step = 0; pushes < (size_t)6 * NODES; step++) {
        thread_own_number = 1 + step % WORKERS;
        size_t count = pop(ids);
        all += pushes > (size_t)3 * NODES;
        own += pushes > (size_t)3 * NODES && labels[ids[0]].pusher == thread_number();
        push(ids, count);
    }
    ck_assert_uint_gt(own, all * 9 / 10);
    destroy();
}
END_TEST

START_TEST(it_narrows_as_it_empties_and_loses_no_node)
{
    fill(WORKERS, unevenly);
    node_id ids[BATCH];
    size_t popped = 0;
    for (size_t count; (count = pop(ids)); popped += count)
        multiqueue_maintain(&multi);
    ck_assert_uint_eq(popped, NODES);
    ck_assert_uint_eq(multiqueue_length(&multi), 0);
    ck_assert_uint_eq(multiqueue_width(&multi), 1);
    destroy();
}
END_TEST

START_TEST(for_one_thread_it_stays_one_queue)
{
    fill(1, evenly);
    ck_assert_uint_eq(multiqueue_bytes(&multi), 0);
    destroy();
}
END_TEST

static const char *const policies[] = {"nbq-clock", "nbq-adaptive"};

/* Half of the requests are for keys of skewed popularity, and the others for keys that are new or
 * came lately, within twice the cache. Those suffer first if nodes leave out of order. */
static uint32_t *make_trace(void)
{
    uint32_t *trace = malloc(LENGTH * sizeof *trace);
    require(trace);
    uint64_t random = 1;
    for (uint32_t i = 0, newest = 12 * NODES; i < LENGTH; i++) {
        uint64_t bound = i % 2 ? 10 * NODES : 2 * NODES;
        for (unsigned round = 0; round < (i % 2 ? 4 : 2); round++)
            bound = 1 + random_below(&random, bound);
        trace[i] = i % 2 ? (uint32_t)bound : i % 8 ? newest - (uint32_t)bound : ++newest;
    }
    return trace;
}

static size_t replay(const uint32_t *trace, const char *policy, unsigned threads,
                     unsigned (*thread_at)(size_t step))
{
    struct rig rig;
    rig_open_for(&rig, policy_find(policy), NODES, 255, threads);
    rig.thread_at = thread_at;
    size_t misses = rig_replay(&rig, trace, LENGTH, 12 * NODES + LENGTH, BATCH, NULL);
    rig_close(&rig);
    return misses;
}

START_TEST(several_queues_add_under_half_a_percent_of_misses)
{
    uint32_t *trace = make_trace();
    size_t with_one = replay(trace, policies[_i], 1, NULL);
    ck_assert_uint_gt(with_one, 4 * NODES);
    for (size_t at = 0; at < COUNT_OF(sharings); at++) {
        size_t misses = replay(trace, policies[_i], WORKERS, sharings[at].thread_at);
        double ratio = (double)misses / (double)with_one;
        printf("%s, %s: %.4f of one queue's misses\n", policies[_i], sharings[at].name, ratio);
        ck_assert_double_lt(ratio, 1.005);
    }
    fflush(stdout);
    free(trace);
}
END_TEST

START_TEST(a_purge_and_a_few_evictions_free_the_dead_nodes_of_all_queues)
{
    struct rig rig;
    rig_open_for(&rig, policy_find(policies[_i]), NODES, 255, WORKERS);
    for (size_t i = 0; i < NODES; i++) {
        thread_own_number = unevenly(i);
        rig_insert(rig.policy, rig_node(i), i);
        rig.type->maintain(rig.policy);
    }
    ck_assert_uint_gt(rig_stats(rig.policy).bytes, 0);
    for (size_t i = 0; i < NODES; i += 2)
        require(rig.type->remove(rig.policy, rig_node(i)));
    for (size_t steps = 0; steps < NODES; steps += 2048)
        rig.type->purge(rig.policy, 2048);
    ck_assert_uint_lt(rig_stats(rig.policy).dead_nodes, NODES / 2 / 16);
    for (size_t i = 0; i < NODES / 16; i++)
        require(rig_victim(rig.policy) % 2 == 1);
    ck_assert_uint_eq(rig_stats(rig.policy).dead_nodes, 0);
    rig_close(&rig);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("multiqueue");
    TCase *tests = suite_add_case(suite, "multiqueue");
    tcase_add_loop_test(tests, nodes_leave_nearly_in_order_however_the_work_is_shared, 0,
                        COUNT_OF(sharings));
    tcase_add_test(tests, even_workers_seldom_touch_each_others_queues);
    tcase_add_test(tests, it_narrows_as_it_empties_and_loses_no_node);
    tcase_add_test(tests, for_one_thread_it_stays_one_queue);
    tcase_add_loop_test(tests, several_queues_add_under_half_a_percent_of_misses, 0,
                        COUNT_OF(policies));
    tcase_add_loop_test(tests, a_purge_and_a_few_evictions_free_the_dead_nodes_of_all_queues, 0,
                        COUNT_OF(policies));
    return suite;
}
