#include <string.h>

#include "base/random.h"
#include "unit/cache/fixture.h"

#define FAR_KEY UINT64_C(1000000000)

static void open_with_policy(unsigned megabytes, int policy)
{
    struct cache_config config = fixture_config(megabytes);
    config.policy = policy_types[policy];
    config.max_value = config.limit / 2;
    fixture_open(&config);
}

static void overfill(uint32_t length)
{
    fill(FAR_KEY, current_stats().limit / (length + 16) * 5 / 4, length, CACHE_NEVER);
    ck_assert_uint_gt(counter(CACHE_EVICTIONS), 0);
}

static void expect_within_limit(void)
{
    run_upkeep();
    ck_assert_uint_le(current_stats().used_bytes, current_stats().limit);
}

static uint64_t pages_holding(uint32_t length)
{
    struct cache_class_stats stats;
    for (unsigned id = 1;; id++) {
        cache_class_stats(cache, id, &stats);
        if (stats.chained || stats.chunk_size >= length + 28)
            return stats.pages;
    }
}

/* Reads the keys in a cycle and stores those that miss. Returns the misses. */
static uint64_t look_aside(uint64_t keys, uint32_t length)
{
    uint64_t misses = 0;
    for (uint64_t key = 0; key < keys; key++) {
        if (!has(key, length)) {
            misses++;
            put(key, length, CACHE_NEVER);
        }
        if (key % (keys / 16) == 0) {
            pass_millis(16);
            cache_upkeep(cache);
        }
    }
    return misses;
}

START_TEST(every_policy_is_tested_here)
{
    ck_assert(policy_types[POLICY_COUNT - 1] && !policy_types[POLICY_COUNT]);
}
END_TEST

START_TEST(any_store_succeeds_on_a_full_cache)
{
    open_with_policy(8, _i);
    overfill(50);
    uint64_t key = 0;
    for (unsigned round = 0; round < 2; round++) {
        for (uint32_t length = 3000; length < 6 * MB; length *= 2) {
            length = MIN_OF(length, 4 * MB);
            ck_assert_int_eq(put(++key, length, CACHE_NEVER), CACHE_OK);
            if (round)
                run_upkeep();
            ck_assert_msg(has(key, length), "%u bytes are gone at once", length);
            fill(FAR_KEY * 2 + key * 1000, 600, 50, CACHE_NEVER);
            ck_assert(has(FAR_KEY * 2 + key * 1000 + 599, 50));
        }
    }
    expect_within_limit();
    fixture_close();
}
END_TEST

START_TEST(the_smallest_cache_serves_every_class)
{
    struct cache_config config = fixture_config(2);
    config.policy = policy_types[_i];
    config.growth_factor = 1.05;
    config.overhead = 8 * MB;
    fixture_open(&config);
    uint64_t random = 1;
    for (uint64_t key = 0; key < 3000; key++) {
        uint32_t length = random_below(&random, 2 << random_below(&random, key % 50 ? 13 : 20));
        if (put(key, length, CACHE_NEVER) != CACHE_OK || !has(key, length))
            ck_abort_msg("store %u, of %u bytes", (unsigned)key, length);
        pass_millis(1);
    }
    expect_within_limit();
    fixture_close();
}
END_TEST

START_TEST(a_value_of_half_the_memory_can_be_appended_to)
{
    open_with_policy(4, _i);
    static char value[2 * MB];
    struct numbered_key key;
    numbered_key_init(&key, session, 1);
    put(1, 2 * MB - 1, CACHE_NEVER);
    struct cache_stored stored;
    struct cache_store append = {.value = "!", .length = 1, .mode = CACHE_APPEND};
    ck_assert_int_eq(cache_store(session, &key.key, &append, &stored), CACHE_OK);
    expect_within_limit();
    ck_assert_int_eq(read_whole(session, &key.key, value, NULL), 2 * MB);
    ck_assert_int_eq(value[2 * MB - 1], '!');
    fixture_close();
}
END_TEST

START_TEST(without_eviction_a_full_cache_refuses_and_keeps_all)
{
    struct cache_config config = fixture_config(4);
    config.never_evict = true;
    fixture_open(&config);
    uint64_t stored = 0;
    while (put(stored, 200, CACHE_NEVER) == CACHE_OK)
        stored++;
    ck_assert_int_eq(put(FAR_KEY, 50 * KB, CACHE_NEVER), CACHE_NO_MEMORY);
    run_upkeep();
    ck_assert_uint_gt(stored * 256, 3 * MB);
    ck_assert_uint_eq(count_held(0, stored, 200), stored);
    for (uint64_t key = 0; key < stored; key += 2)
        drop(key);
    ck_assert_int_eq(put(FAR_KEY, MB, CACHE_NEVER), CACHE_OK);
    ck_assert_uint_eq(count_held(0, stored, 200), stored / 2);
    fixture_close();
}
END_TEST

START_TEST(only_wholly_pinned_memory_refuses_a_store)
{
    open_with_policy(4, _i);
    struct cache_read reads[64];
    unsigned pinned = 0;
    for (; put(pinned, 100 * KB, CACHE_NEVER) == CACHE_OK; pinned++) {
        struct numbered_key key;
        numbered_key_init(&key, session, pinned);
        ck_assert(pinned < 64 && cache_get(session, &key.key, 0, &reads[pinned]));
        char start[CACHE_COPY_MAX];
        ck_assert(cache_read_value(session, &reads[pinned], start));
    }
    uint64_t policy_bytes = current_stats().total.policy.bytes;
    ck_assert_uint_gt(pinned * 100 * KB + policy_bytes, 7 * MB / 2);
    ck_assert_uint_eq(count_held(0, pinned, 100 * KB), pinned);
    while (pinned--)
        cache_unpin(session, &reads[pinned].pin);
    ck_assert_int_eq(put(FAR_KEY, MB, CACHE_NEVER), CACHE_OK);
    fixture_close();
}
END_TEST

static const uint32_t shifts[][2] = {{100, 3000}, {3000, 100}, {200, 50000}, {50000, 200}};

START_TEST(pages_follow_a_shift_in_size_within_five_seconds)
{
    const uint32_t *shift = shifts[_i % 4];
    open_with_policy(8, _i / 4);
    overfill(shift[0]);
    uint64_t keys = 4 * MB / (shift[1] * 4 / 3 + 90);
    unsigned passes = 0;
    while (look_aside(keys, shift[1]) > keys / 100)
        ck_assert_uint_lt(++passes, 18); /* of 272 ms */
    expect_within_limit();
    fixture_close();
}
END_TEST

START_TEST(a_store_does_not_wait_for_high_counters_to_run_down)
{
    open_with_policy(4, 0);
    fill(FAR_KEY, 40000, 20, CACHE_NEVER);
    for (unsigned round = 0; round < 40; round++)
        count_held(FAR_KEY, 40000, 20);
    pass_millis(5000);
    uint64_t most_steps = 0;
    for (uint64_t key = 0; key < 500; key++) {
        uint64_t before = current_stats().total.policy.steps;
        put(key, 3000, CACHE_NEVER);
        pass_millis(1);
        most_steps = MAX_OF(most_steps, current_stats().total.policy.steps - before);
    }
    ck_assert_uint_gt(most_steps, 30000);
    ck_assert_uint_lt(most_steps, 40000); /* running them down takes 1.6 million */
    fixture_close();
}
END_TEST

static uint64_t pages_of(unsigned id)
{
    struct cache_class_stats stats;
    cache_class_stats(cache, id, &stats);
    return stats.pages;
}

/* The shares near their end ever more slowly, so a few pages still go one way. Hardly any may come
 * back. */
START_TEST(pages_settle_under_a_steady_mix)
{
    static const uint32_t lengths[] = {100, 100, 100, 100, 400, 400, 1500, 9000};
    open_with_policy(16, _i);
    uint64_t random = 1, moved_before = 0, pages_before[CACHE_CLASSES_MAX] = {0};
    unsigned classes = current_stats().classes;
    for (unsigned request = 0; request < 450000; request++) {
        uint64_t key = random_below(&random, 1 + random_below(&random, 60000));
        if (!has(key, lengths[key % 8]))
            put(key, lengths[key % 8], CACHE_NEVER);
        if (request % 256 == 0) {
            pass_millis(16);
            cache_upkeep(cache);
        }
        if (request != 300000)
            continue;
        moved_before = counter(CACHE_SLABS_MOVED);
        for (unsigned id = 1; id <= classes; id++)
            pages_before[id] = pages_of(id);
    }
    ck_assert_uint_gt(counter(CACHE_EVICTIONS), 50000);
    uint64_t moved = counter(CACHE_SLABS_MOVED) - moved_before, lost = 0;
    for (unsigned id = 1; id <= classes; id++)
        lost += pages_before[id] - MIN_OF(pages_of(id), pages_before[id]);
    ck_assert_uint_le(lost, current_stats().total.pages / 12);
    ck_assert_uint_le(moved, lost + current_stats().total.pages / 50);
    fixture_close();
}
END_TEST

START_TEST(a_trickle_does_not_drain_a_busy_class)
{
    open_with_policy(8, _i);
    uint64_t random = 1;
    for (unsigned request = 0; request < 400000; request++) {
        uint64_t key = random_below(&random, 12000);
        if (!has(key, 900))
            put(key, 900, CACHE_NEVER);
        if (request % 200 == 0) {
            put(FAR_KEY + request, 4000, CACHE_NEVER);
            pass_millis(16);
            cache_upkeep(cache);
        }
    }
    ck_assert_uint_gt(pages_holding(900), 20 * pages_holding(4000));
    fixture_close();
}
END_TEST

START_TEST(overwrites_and_deletes_evict_nothing)
{
    open_with_policy(8, _i);
    fill(0, 8000, 128, CACHE_NEVER);
    for (uint64_t turn = 0; turn < 8; turn++) {
        fill(FAR_KEY, 1500, (uint32_t[]){100, 1500, 300, 800}[turn % 4], CACHE_NEVER);
        fill(FAR_KEY * (turn + 2), 3000, 128, CACHE_NEVER);
        for (uint64_t key = 0; key < 3000; key++)
            drop(FAR_KEY * (turn + 2) + key);
    }
    ck_assert_uint_gt(counter(CACHE_SLABS_MOVED), 0);
    ck_assert_uint_eq(counter(CACHE_EVICTIONS), 0);
    ck_assert_uint_eq(count_held(0, 8000, 128), 8000);
    fixture_close();
}
END_TEST

START_TEST(expired_items_go_first_even_if_upkeep_never_runs)
{
    open_with_policy(8, _i);
    for (uint64_t key = 0; key < 18000; key++)
        put(key, 128, key % 2 ? cache_now(cache) + 1 : CACHE_NEVER);
    for (uint64_t wave = 1; wave <= 4; wave++) {
        pass_millis(1000);
        uint32_t length = wave % 2 ? 900 : 128;
        for (uint64_t key = 0; key < 3 * MB / (length + 128); key++)
            put(FAR_KEY * wave + key, length, cache_now(cache) + 1);
    }
    ck_assert_uint_eq(counter(CACHE_EVICTIONS), 0);
    ck_assert_uint_eq(count_held(0, 18000, 128), 9000);
    fixture_close();
}
END_TEST

START_TEST(a_flush_frees_all_memory_for_another_size)
{
    open_with_policy(8, _i);
    overfill(30);
    cache_flush(cache, CACHE_PAST);
    cache_stats_reset(cache);
    fill(0, 2500, 2000, CACHE_NEVER);
    ck_assert_uint_eq(counter(CACHE_EVICTIONS), 0);
    ck_assert_uint_eq(current_stats().total.items, 2500);
    fixture_close();
}
END_TEST

START_TEST(upkeep_reclaims_expired_items_and_then_rests)
{
    open_with_policy(16, _i);
    fill(0, 20000, 100, CACHE_NEVER);
    fill(FAR_KEY, 5000, 100, cache_now(cache) + 3);
    fill(FAR_KEY * 2, 20, 100 * KB, cache_now(cache) + 3);
    pass_millis(3000);
    run_upkeep();
    ck_assert_uint_eq(current_stats().total.items, 20000);
    ck_assert_uint_eq(current_stats().total.allocated_bytes, 20000 * 128);
    uint64_t checked = counter(CACHE_CRAWLER_ITEMS_CHECKED);
    ck_assert_uint_lt(checked, 7000);
    pass_millis(60000);
    ck_assert(!cache_upkeep(cache));
    ck_assert_uint_eq(counter(CACHE_CRAWLER_ITEMS_CHECKED), checked);
    fixture_close();
}
END_TEST

START_TEST(stores_leave_a_deep_debt_to_upkeep)
{
    struct cache_config config = fixture_config(128);
    config.fixed_limit = false;
    fixture_open(&config);
    fill(FAR_KEY, 30000, 3000, CACHE_NEVER);
    ck_assert(cache_set_limit(cache, 16 * MB));
    pass_millis(5000);
    for (uint64_t key = 0; key < 2000; key++)
        ck_assert_int_eq(put(key, 900, CACHE_NEVER), CACHE_OK);
    ck_assert_uint_gt(pages_holding(900), 8);
    ck_assert_uint_le(counter(CACHE_SLABS_MOVED), pages_holding(900));
    expect_within_limit();
    fixture_close();
}
END_TEST

START_TEST(a_lower_limit_frees_pages_nodes_and_index_and_keeps_hot_items)
{
    struct cache_config config = fixture_config(16);
    config.policy = policy_types[_i];
    config.fixed_limit = false;
    fixture_open(&config);
    fill(0, 150000, 20, CACHE_NEVER);
    for (unsigned round = 0; round < 2; round++)
        for (uint64_t key = 0; key < 150000; key += 150)
            has(key, 20);
    pass_millis(3000);
    struct cache_stats before = current_stats();

    ck_assert(!cache_set_limit(cache, MB));
    ck_assert(cache_set_limit(cache, 4 * MB));
    expect_within_limit();
    struct cache_stats after = current_stats();
    ck_assert_uint_lt(after.node_bytes, before.node_bytes / 2);
    ck_assert_uint_lt(after.index_bytes, before.index_bytes);
    ck_assert_uint_gt(after.total.items, 15000);
    unsigned hot = 0;
    for (uint64_t key = 0; key < 150000; key += 150)
        hot += has(key, 20);
    ck_assert_uint_eq(hot, 1000);

    ck_assert(cache_set_limit(cache, 32 * MB));
    fill(FAR_KEY, 24000, 900, CACHE_NEVER);
    ck_assert_uint_eq(count_held(FAR_KEY, 24000, 900), 24000);
    fixture_close();
}
END_TEST

START_TEST(fine_classes_hold_a_small_item_in_72_bytes)
{
    struct cache_config config = fixture_config(16);
    config.growth_factor = 1.08;
    fixture_open(&config);
    fill(FAR_KEY, 300000, 16 + 20 - 11, CACHE_NEVER); /* as a 20-byte key with 16 bytes */
    ck_assert_uint_gt(counter(CACHE_EVICTIONS), 0);
    ck_assert_uint_le(current_stats().used_bytes / current_stats().total.items, 72);
    fixture_close();
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("a full cache");
    TCase *tests = suite_add_case(suite, "one thread");
    tcase_add_test(tests, every_policy_is_tested_here);
    tcase_add_loop_test(tests, any_store_succeeds_on_a_full_cache, 0, POLICY_COUNT);
    tcase_add_loop_test(tests, the_smallest_cache_serves_every_class, 0, POLICY_COUNT);
    tcase_add_loop_test(tests, a_value_of_half_the_memory_can_be_appended_to, 0, POLICY_COUNT);
    tcase_add_test(tests, without_eviction_a_full_cache_refuses_and_keeps_all);
    tcase_add_loop_test(tests, only_wholly_pinned_memory_refuses_a_store, 0, POLICY_COUNT);
    tcase_add_loop_test(tests, pages_follow_a_shift_in_size_within_five_seconds, 0,
                        POLICY_COUNT * 4);
    tcase_add_loop_test(tests, pages_settle_under_a_steady_mix, 0, POLICY_COUNT);
    tcase_add_test(tests, a_store_does_not_wait_for_high_counters_to_run_down);
    tcase_add_loop_test(tests, a_trickle_does_not_drain_a_busy_class, 0, POLICY_COUNT);
    tcase_add_loop_test(tests, overwrites_and_deletes_evict_nothing, 0, POLICY_COUNT);
    tcase_add_loop_test(tests, expired_items_go_first_even_if_upkeep_never_runs, 0, POLICY_COUNT);
    tcase_add_loop_test(tests, a_flush_frees_all_memory_for_another_size, 0, POLICY_COUNT);
    tcase_add_loop_test(tests, upkeep_reclaims_expired_items_and_then_rests, 0, POLICY_COUNT);
    tcase_add_loop_test(tests, a_lower_limit_frees_pages_nodes_and_index_and_keeps_hot_items, 0,
                        POLICY_COUNT);
    tcase_add_test(tests, stores_leave_a_deep_debt_to_upkeep);
    tcase_add_test(tests, fine_classes_hold_a_small_item_in_72_bytes);
    return suite;
}
