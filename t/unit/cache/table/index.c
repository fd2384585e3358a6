/* The index while it grows and shrinks, and walks through it. */
#include <stdlib.h>
#include <string.h>

#include "unit/cache/fixture.h"

enum {
    KEYS_MAX = 1000000
};

static uint8_t visits[KEYS_MAX];
static unsigned visited;

static void open_cache(void)
{
    struct cache_config config = fixture_config(16);
    config.fixed_limit = false;
    fixture_open(&config);
    /* The cache keeps the few shards of its first limit, so each gets many rows. */
    ck_assert(cache_set_limit(cache, 128 * MB));
}

static void count_visit(void *context, const char *text, size_t length,
                        const struct cache_item *item)
{
    (void)context;
    char digits[24] = "";
    memcpy(digits, text + 1, length - 1);
    visits[strtoul(digits, NULL, 10)] += item->length == 8;
    visited++;
}

static void expect_one_visit(unsigned staying)
{
    for (unsigned at = 0; at < KEYS_MAX; at++)
        if (visits[at] > 1 || (at < staying && !visits[at]))
            ck_abort_msg("key %u was visited %u times", at, visits[at]);
}

START_TEST(no_batch_of_stores_resizes_many_shards)
{
    fill(0, 300000, 8, CACHE_NEVER);
    uint64_t most = 0, before = current_stats().index_resizes, at_start = before;
    for (uint64_t next = 300000; next < KEYS_MAX;) {
        for (unsigned count = 0; count < 1000; count++)
            put(next++, 8, CACHE_NEVER); /* without upkeep, as if that had fallen behind */
        uint64_t resizes = current_stats().index_resizes;
        most = MAX_OF(most, resizes - before);
        before = resizes;
    }
    ck_assert_uint_ge(before - at_start, 256);
    ck_assert_uint_le(most, 256 / 10);
    ck_assert_uint_eq(count_held(0, KEYS_MAX, 8), KEYS_MAX);
}
END_TEST

START_TEST(upkeep_grows_the_shards_before_stores_have_to)
{
    fill(0, 100000, 8, CACHE_NEVER);
    run_upkeep();
    uint64_t by_stores = 0, at_start = current_stats().index_resizes;
    for (uint64_t next = 100000; next < 600000;) {
        uint64_t before = current_stats().index_resizes;
        for (unsigned count = 0; count < 1000; count++)
            put(next++, 8, CACHE_NEVER);
        by_stores += current_stats().index_resizes - before;
        run_upkeep();
    }
    ck_assert_uint_lt(by_stores * 20, current_stats().index_resizes - at_start);
}
END_TEST

START_TEST(a_walk_visits_each_item_once_while_the_index_grows)
{
    fill(0, 100000, 8, CACHE_NEVER);
    uint64_t slots = current_stats().index_slots, next = 100000;
    for (uint64_t cursor = 0; cache_walk(session, &cursor, count_visit, NULL);) {
        for (unsigned more = 500; more && next < KEYS_MAX; more--)
            put(next++, 8, CACHE_NEVER);
        cache_upkeep(cache);
    }
    ck_assert_uint_gt(current_stats().index_slots, 4 * slots);
    expect_one_visit(100000);
}
END_TEST

START_TEST(a_walk_visits_each_item_once_while_the_index_shrinks)
{
    fill(0, KEYS_MAX, 8, CACHE_NEVER);
    for (uint64_t number = 30000; number < KEYS_MAX; number++)
        drop(number);
    uint64_t slots = current_stats().index_slots;
    ck_assert(cache_set_limit(cache, 8 * MB));
    for (uint64_t cursor = 0; cache_walk(session, &cursor, count_visit, NULL);)
        if ((uint32_t)cursor > UINT32_MAX / 2) /* halfway through a shard */
            cache_upkeep(cache);
    run_upkeep();
    ck_assert_uint_lt(current_stats().index_slots, slots / 4);
    expect_one_visit(30000);
}
END_TEST

START_TEST(a_part_of_a_walk_is_small_in_a_large_shard_too)
{
    fill(0, KEYS_MAX, 8, CACHE_NEVER);
    unsigned most = 0;
    for (uint64_t cursor = 0, more = true; more; visited = 0) {
        more = cache_walk(session, &cursor, count_visit, NULL);
        most = MAX_OF(most, visited);
    }
    ck_assert_uint_le(most, 400);
    expect_one_visit(KEYS_MAX);
}
END_TEST

/* A shard has only a few dozen entries here, so by chance some have twice the mean. */
START_TEST(a_small_index_keeps_its_size_under_churn)
{
    ck_assert(cache_set_limit(cache, (12 + 2 * _i) * MB));
    uint64_t settled = 0;
    for (uint64_t second = 0; second < 30; second++) {
        fill(second * 5000, 5000, 1900, CACHE_NEVER);
        pass_millis(1000);
        run_upkeep();
        if (second == 10)
            settled = current_stats().index_resizes;
    }
    ck_assert_uint_le(current_stats().index_resizes - settled, 2 * UINT64_C(256));
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("index");
    TCase *tests = suite_add_case(suite, "one thread");
    tcase_add_checked_fixture(tests, open_cache, fixture_close);
    tcase_add_test(tests, no_batch_of_stores_resizes_many_shards);
    tcase_add_test(tests, upkeep_grows_the_shards_before_stores_have_to);
    tcase_add_test(tests, a_walk_visits_each_item_once_while_the_index_grows);
    tcase_add_test(tests, a_walk_visits_each_item_once_while_the_index_shrinks);
    tcase_add_test(tests, a_part_of_a_walk_is_small_in_a_large_shard_too);
    tcase_add_loop_test(tests, a_small_index_keeps_its_size_under_churn, 0, 8);
    return suite;
}
