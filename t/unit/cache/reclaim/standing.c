/* An item that moves to another page keeps its standing with the policy. */
#include "policy/thread.h"
#include "unit/cache/fixture.h"

enum {
    LENGTH = 180,
    HOT_EVERY = 4,
};

/* Half of a full cache is deleted, half of the rest is read, and a lower limit then packs them into
 * fewer pages. New keys evict most of the unread items, but under no policy should they reach one
 * that was read. They would if a moved item lost its hits, or an unread one came to look recent. */
START_TEST(items_that_were_read_outlast_the_others_after_a_page_move)
{
    struct cache_config config = fixture_config(16);
    config.policy = policy_types[_i];
    fixture_open(&config);
    uint64_t items = 0;
    for (; current_stats().free_pages > 4; items += 100)
        fill(items, 100, LENGTH, CACHE_NEVER);
    ck_assert_uint_eq(counter(CACHE_EVICTIONS), 0);
    for (uint64_t key = 1; key < items; key += 2)
        drop(key);
    /* Hits on the newest items may be put down to the request that stored them. */
    uint64_t hot_end = items * 9 / 10, hot = (hot_end + HOT_EVERY - 1) / HOT_EVERY, kept = 0;
    for (unsigned round = 0; round < 3; round++)
        for (uint64_t key = 0; key < hot_end; key += HOT_EVERY)
            ck_assert(has(key, LENGTH));

    ck_assert(cache_set_limit(cache, 10 * MB));
    run_upkeep();
    ck_assert_uint_gt(counter(CACHE_REASSIGN_RESCUES), items / 10);
    for (uint64_t key = items; counter(CACHE_EVICTIONS) < items / 4; key += 100)
        fill(key, 100, LENGTH, CACHE_NEVER);

    for (uint64_t key = 0; key < hot_end; key += HOT_EVERY)
        kept += has(key, LENGTH);
    ck_assert_msg(kept == hot, "%s kept %ju of %ju", config.policy->name, kept, hot);
    fixture_close();
}
END_TEST

/* The same when workers that store unevenly have spread the class over several queues. The dead
 * nodes that moved items leave must be purged from all of them. */
START_TEST(a_class_with_several_queues_keeps_read_items_and_purges_dead_nodes)
{
    struct cache_config config = fixture_config(16);
    config.policy = policy_types[_i];
    config.threads = 8;
    fixture_open(&config);
    uint64_t items = 0;
    for (; current_stats().free_pages > 32; items += 512) {
        thread_own_number = 1 + (unsigned)__builtin_ctzll(items / 512 + 1);
        fill(items, 512, LENGTH, CACHE_NEVER);
    }
    ck_assert_uint_gt(current_stats().total.policy.bytes, 0);
    uint64_t hot_end = items * 9 / 10;
    for (unsigned round = 0; round < 3; round++)
        for (uint64_t key = 0; key < hot_end; key += HOT_EVERY)
            ck_assert(has(key, LENGTH));

    ck_assert(cache_set_limit(cache, 8 * MB));
    for (unsigned second = 0; second < 3; second++) {
        pass_millis(1000);
        run_upkeep();
    }
    ck_assert_uint_gt(counter(CACHE_REASSIGN_RESCUES), items / 16);
    ck_assert_uint_lt(current_stats().total.policy.dead_nodes, items / 64);
    for (uint64_t key = 0; key < hot_end; key += HOT_EVERY)
        ck_assert(has(key, LENGTH));
    fixture_close();
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("standing");
    tcase_add_loop_test(suite_add_case(suite, "standing"),
                        items_that_were_read_outlast_the_others_after_a_page_move, 0, POLICY_COUNT);
    tcase_add_loop_test(suite_add_case(suite, "several queues"),
                        a_class_with_several_queues_keeps_read_items_and_purges_dead_nodes, 0, 2);
    return suite;
}
