/* A multiqueue that splits, narrows and widens while threads of very different speeds use it. */
#include "policy/multiqueue.h"

#include "base/random.h"
#include "stress/threads.h"
#include "unit/policy/rig.h"

enum {
    NODES = THREADS_COUNT * MULTIQUEUE_NODES_PER_QUEUE,
    BATCH = 32,
    PHASE_STEPS = 1000,
};

static struct queue_node nodes[NODE_FIRST + NODES];
static struct multiqueue multi;
static struct budget budget;
static bool is_popped[NODE_FIRST + NODES]; /* only the multiqueue orders the accesses to it */

static _Thread_local node_id kept[NODES];
static _Thread_local size_t kept_count, steps;

static size_t take(node_id *ids, size_t most)
{
    size_t count = multiqueue_pop_until(&multi, ids, most, 0, SIZE_MAX);
    for (size_t i = 0; i < count; i++) {
        require(ids[i] >= NODE_FIRST && ids[i] < COUNT_OF(nodes) && !is_popped[ids[i]]);
        is_popped[ids[i]] = true;
    }
    return count;
}

static void give_back(size_t most)
{
    size_t count = MIN_OF(most, kept_count);
    kept_count -= count;
    for (size_t i = 0; i < count; i++)
        is_popped[kept[kept_count + i]] = false;
    multiqueue_push(&multi, kept + kept_count, count);
}

static size_t keep_all(void *context, node_id *ids, size_t count)
{
    (void)context;
    for (size_t i = 0; i < count; i++)
        require(!is_popped[ids[i]]);
    return count;
}

/* In turns, a thread takes more than it gives back, and less. Thread 0 is the one that maintains.
 */
static void pass_nodes_on(unsigned thread, uint64_t *random)
{
    if (thread == 0 && steps % 64 == 0)
        multiqueue_maintain(&multi);
    bool hoards = steps++ / PHASE_STEPS % 2;
    node_id ids[BATCH];
    size_t most = 1 + random_below(random, BATCH);
    if (random_below(random, 8) == 0)
        multiqueue_filter(&multi, ids, most, keep_all, NULL);
    else
        kept_count += take(kept + kept_count, most);
    give_back(hoards ? most / 2 : 2 * most);
    /* At worst, every thread has slept over a report of all the nodes. */
    require(multiqueue_length(&multi) < (size_t)3 * THREADS_COUNT * NODES);
}

static void give_all_back(unsigned thread)
{
    (void)thread;
    give_back(NODES);
}

START_TEST(no_node_is_lost_or_doubled)
{
    multiqueue_init(&multi, nodes, 1, true, THREADS_COUNT, &budget);
    for (size_t i = 0; i < NODES; i++)
        multiqueue_push(&multi, &(node_id){rig_node(i)}, 1);
    if (_i == 1) /* otherwise it splits while the threads run, if it is long enough then */
        multiqueue_maintain(&multi);
    threads_run(6 * PHASE_STEPS, pass_nodes_on, give_all_back);
    ck_assert(_i == 0 || multiqueue_bytes(&multi) > 0);

    multiqueue_maintain(&multi);
    size_t length = multiqueue_length(&multi), total = 0;
    ck_assert(length > NODES / 2 && length < NODES * 3 / 2);
    node_id ids[BATCH];
    for (size_t count; (count = take(ids, BATCH));)
        total += count;
    ck_assert_uint_eq(total, NODES);
    ck_assert_uint_le(multiqueue_length(&multi), THREADS_COUNT);
    multiqueue_destroy(&multi);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("multiqueue stress");
    tcase_add_loop_test(suite_add_case(suite, "multiqueue"), no_node_is_lost_or_doubled, 0, 2);
    return suite;
}
