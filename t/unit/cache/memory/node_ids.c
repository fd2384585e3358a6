/* A cache with more room than node ids, as one of hundreds of gigabytes has. */
#include "unit/cache/fixture.h"

enum {
    IDS = 1 << 16,
    UNRATIONED = IDS / 16 * 13,
    FIRST_KEY = 1000000,
    TINY = 10,
    SMALL = 70,
};

static void open_with_few_ids(int policy)
{
    struct cache_config config = fixture_config(32);
    config.policy = policy_types[policy];
    config.node_ids = IDS;
    fixture_open(&config);
}

START_TEST(it_tells_whether_the_ids_can_run_out)
{
    open_with_few_ids(0);
    ck_assert_uint_eq(current_stats().items_max, UNRATIONED);
    ck_assert(cache_set_limit(cache, 3 * MB));
    ck_assert_uint_eq(current_stats().items_max, 0);
    fixture_close();

    struct cache_config config = fixture_config(2);
    config.growth_factor = 1.08;
    config.fixed_limit = true;
    fixture_open(&config);
    ck_assert_uint_eq(current_stats().items_max, 0);
    fixture_close();
}
END_TEST

START_TEST(it_evicts_and_follows_a_shift_in_size)
{
    open_with_few_ids(_i);
    fill(FIRST_KEY, (uint64_t)2 * IDS, TINY, CACHE_NEVER);
    ck_assert_uint_gt(current_stats().withheld_bytes, 0);
    ck_assert_uint_gt(current_stats().total.items, UNRATIONED);
    ck_assert_uint_eq(count_held(FIRST_KEY + 2 * IDS - 1000, 1000, TINY), 1000);
    ck_assert_uint_eq(counter(CACHE_SLABS_MOVED), 0);
    fixture_audit();

    /* Another size that needs as many ids gets them from the first, once that is no longer read. */
    const uint64_t first = (uint64_t)2 * FIRST_KEY, keys = IDS / 2;
    for (unsigned pass = 0; pass < 5; pass++) {
        pass_millis(1000);
        for (uint64_t key = first; key < first + keys; key++) {
            if (!has(key, SMALL))
                fill(key, 1, SMALL, CACHE_NEVER);
            if (key % 512 == 0) {
                pass_millis(4);
                cache_upkeep(cache);
            }
        }
    }
    ck_assert_uint_gt(count_held(first, keys, SMALL), keys * 95 / 100);
    fixture_close();
}
END_TEST

/* Only upkeep frees the ids of a page that has moved, so here they do run out. */
START_TEST(no_store_is_refused_even_if_upkeep_never_runs)
{
    static const uint32_t lengths[] = {TINY, SMALL, 150, 400, 900, 3000, 5000, 100000};
    open_with_few_ids(_i);
    uint64_t key = FIRST_KEY;
    for (size_t at = 0; at < COUNT_OF(lengths); at++) {
        pass_millis(5000);
        for (uint64_t left = MIN_OF(IDS, 8 * MB / lengths[at]); left; left--, key++)
            if (put(key, lengths[at], CACHE_NEVER) != CACHE_OK || !has(key, lengths[at]))
                ck_abort_msg("a value of %u bytes was not kept", lengths[at]);
    }
    fixture_close();
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("node ids");
    TCase *tests = suite_add_case(suite, "few");
    tcase_add_test(tests, it_tells_whether_the_ids_can_run_out);
    /* The two NbQ policies, which free a moved page's ids late, and lru, which does so at once. */
    tcase_add_loop_test(tests, it_evicts_and_follows_a_shift_in_size, 0, 3);
    tcase_add_loop_test(tests, no_store_is_refused_even_if_upkeep_never_runs, 0, 3);
    return suite;
}
