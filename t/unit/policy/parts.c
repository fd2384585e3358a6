/* The queue and the ghost table, on one thread. */
#include "policy/queue.h"

#include "base/random.h"
#include "policy/ghost.h"
#include "unit/policy/rig.h"

enum {
    NODES = 40
};

static struct queue_node nodes[NODE_FIRST + NODES];
static struct queue queue;

/* With the second of these, positions start 16 short of 2^32, and so wrap during the test. Its
 * first factor is the inverse of the multiplier in queue_init(). */
static const unsigned serials[] = {1, 0x144cbc89U * 0xfffffff0U};

START_TEST(queue_keeps_order_in_batches_of_any_size)
{
    queue_init(&queue, nodes, serials[_i], true);
    ck_assert(_i == 0 || queue.head >> 32 == 0xfffffff0);
    uint64_t random = 1;
    size_t pushed = 0, popped = 0;
    node_id ids[NODES];
    for (size_t round = 0; round < 10000; round++) {
        size_t count = random_below(&random, NODES - (pushed - popped) + 1);
        for (size_t i = 0; i < count; i++)
            ids[i] = rig_node(pushed++ % NODES);
        queue_push(&queue, ids, count);
        require(queue_length(&queue) == pushed - popped);

        size_t most = 1 + random_below(&random, NODES);
        count = queue_pop(&queue, ids, most);
        /* The last node needs the dummy behind it, so it comes in a pop of its own. */
        size_t length = pushed - popped;
        require(count == MIN_OF(most, length > 1 ? length - 1 : length));
        for (size_t i = 0; i < count; i++) {
            require(ids[i] == rig_node(popped++ % NODES));
            nodes[ids[i]].link = 0;
        }
    }
    ck_assert_uint_gt(popped, 10000);
}
END_TEST

START_TEST(queue_stops_after_the_wanted_marks)
{
    queue_init(&queue, nodes, 1, false);
    node_id ids[NODES];
    for (size_t i = 0; i < NODES; i++) {
        ids[i] = rig_node(i);
        nodes[ids[i]].mark.both = i % 5;
    }
    queue_push(&queue, ids, NODES);
    ck_assert_uint_eq(queue_pop_until(&queue, ids, NODES, 3, 2), 9);
    ck_assert_uint_eq(ids[8], rig_node(8));
    ck_assert_uint_eq(queue_pop_until(&queue, ids, 3, 3, 2), 3);
    ck_assert_uint_eq(ids[0], rig_node(9));
}
END_TEST

/* How many of the keys from `first` to `end` get this answer. */
static size_t ghost_answers(struct ghost *ghost, size_t first, size_t end, enum ghost_age answer)
{
    size_t count = 0;
    for (size_t key = first; key < end; key++)
        count += ghost_take(ghost, ghost_key(rig_hash(key))) == answer;
    return count;
}

START_TEST(ghost_tells_recent_from_old_from_unknown)
{
    static struct ghost ghost;
    ck_assert(ghost_init(&ghost, 10000));
    ghost_add(&ghost, ghost_key(rig_hash(0)));
    ck_assert_uint_eq(ghost_answers(&ghost, 0, 1, GHOST_UNKNOWN), 1);

    ghost_resize(&ghost, 10000);
    for (size_t key = 0; key < 50000; key++) {
        ghost_advance(&ghost, 1, 10000);
        ghost_add(&ghost, ghost_key(rig_hash(key)));
    }
    ck_assert_uint_gt(ghost_answers(&ghost, 49500, 50000, GHOST_RECENT), 495);
    ck_assert_uint_gt(ghost_answers(&ghost, 49500, 50000, GHOST_UNKNOWN), 495);
    ck_assert_uint_gt(ghost_answers(&ghost, 47000, 48000, GHOST_OLD), 950);
    ck_assert_uint_gt(ghost_answers(&ghost, 0, 10000, GHOST_UNKNOWN), 9900);
    ghost_destroy(&ghost);
}
END_TEST

/* Keys of one bucket, in a table with an entry for each of 2^32 items. Only that bucket's page is
 * touched. If the bucket were chosen by the fingerprint's bits, most would be taken for the first.
 */
START_TEST(ghost_tells_keys_apart_in_the_largest_table)
{
    static struct ghost ghost;
    ck_assert(ghost_init(&ghost, UINT32_MAX));
    ghost_resize(&ghost, UINT32_MAX);
    uint64_t inverse = 0xf1de83e19937733d, random = 1, first = UINT64_C(0x89abcdec) << 32;
    _Atomic uint64_t *bucket = ghost_bucket(&ghost, ghost_key(first * inverse));
    size_t mistaken = 0;
    for (size_t i = 0; i < 10000; i++) {
        struct ghost_key other = ghost_key((first | random_next(&random) >> 30) * inverse);
        require(ghost_bucket(&ghost, other) == bucket);
        *bucket = 0;
        ghost_add(&ghost, ghost_key(first * inverse));
        mistaken += ghost_take(&ghost, other) != GHOST_UNKNOWN;
    }
    ck_assert_uint_lt(mistaken, 50);
    ghost_destroy(&ghost);
}
END_TEST

/* The end of the queue is a link above NODE_LAST, and must not be confused with the highest ids. */
START_TEST(queue_holds_the_highest_ids)
{
    struct region region = {0};
    size_t bytes = ((size_t)NODE_LAST + 1) * sizeof(struct queue_node);
    ck_assert(region_reserve(&region, bytes, bytes));
    queue_init(&queue, (struct queue_node *)region.base, 1, true);
    const node_id pushed[] = {NODE_LAST - 1, NODE_FIRST, NODE_LAST, 1U << 30, NODE_FIRST + 1};
    queue_push(&queue, pushed, 3);
    queue_push(&queue, pushed + 3, 2);
    node_id popped[COUNT_OF(pushed)];
    for (size_t count = 0, more; count < COUNT_OF(pushed); count += more)
        require((more = queue_pop(&queue, popped + count, COUNT_OF(pushed) - count)) > 0);
    ck_assert_mem_eq(popped, pushed, sizeof pushed);
    ck_assert_uint_eq(queue_length(&queue), 0);
    region_destroy(&region);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("parts");
    TCase *tests = suite_add_case(suite, "parts");
    tcase_add_loop_test(tests, queue_keeps_order_in_batches_of_any_size, 0, COUNT_OF(serials));
    tcase_add_test(tests, queue_stops_after_the_wanted_marks);
    tcase_add_test(tests, ghost_tells_recent_from_old_from_unknown);
    tcase_add_test(tests, ghost_tells_keys_apart_in_the_largest_table);
    tcase_add_test(tests, queue_holds_the_highest_ids);
    return suite;
}
