/* The item's optional fields, and its sequence and CAS numbers. */
#include <string.h>

#include "cache/ops/handle.h"
#include "unit/cache/fixture.h"

static struct cache_key key;
static char value[64 * KB], found[64 * KB];

static void open_cache(void)
{
    struct cache_config config = fixture_config(8);
    fixture_open(&config);
    cache_key_init(session, &key, "key", 3);
    make_value(value, sizeof value, 1);
}

static uint64_t store_by(struct cache_session *user, struct cache_store store)
{
    struct cache_stored stored;
    store.value = value;
    ck_assert_int_eq(cache_store(user, &key, &store, &stored), CACHE_OK);
    return stored.cas;
}

static struct cache_item expect_value(uint32_t length)
{
    struct cache_item item;
    ck_assert_int_eq(read_whole(session, &key, found, &item), length);
    ck_assert_mem_eq(found, value, length);
    return item;
}

static struct cache_item peek(void)
{
    struct cache_read read;
    struct cache_fetch fetch = {.no_bump = true, .no_value = true};
    ck_assert_int_eq(cache_fetch(session, &key, &fetch, &read), CACHE_OK);
    return read.item;
}

START_TEST(an_item_pays_only_for_the_fields_that_it_has)
{
    struct cache_store store = {.length = 10,
                                .expires = _i & 1 ? cache_now(cache) + 9 : CACHE_NEVER,
                                .flags = _i & 2 ? 77 : 0,
                                .new_cas = {_i & 4, 5}};
    uint64_t cas = store_by(session, store);
    struct cache_item item = expect_value(10);
    ck_assert(item.expires == store.expires && item.flags == store.flags && item.cas == cas);
    ck_assert_uint_eq(peek().size, 12 + 3 + 10 + (_i & 1) * 4 + (_i & 2) * 2 + (_i & 4) * 2);
}
END_TEST

/* These lengths fill their chunk, leave room in it, or lie at the border to the large items. */
static const uint32_t lengths[] = {0, 10, 64 - 19, 4096 - 19, 4096 - 18, 40 * KB};

START_TEST(a_touch_that_adds_an_expiry_time_changes_nothing_else)
{
    uint64_t cas = store_by(
        session,
        (struct cache_store){.length = lengths[_i], .flags = 3, .marks = CACHE_MARK_STALE});
    expect_value(lengths[_i]);
    pass_millis(7000);
    struct cache_read read;
    struct cache_fetch touch = {
        .touch = true, .expires = cache_now(cache) + 2, .no_bump = true, .no_value = true};
    ck_assert_int_eq(cache_fetch(session, &key, &touch, &read), CACHE_OK);
    ck_assert_uint_eq(read.item.old_expires, CACHE_NEVER);

    struct cache_item item = peek();
    ck_assert(item.cas == cas && item.flags == 3 && item.marks == CACHE_MARK_STALE);
    ck_assert(item.fetched && item.idle_seconds == 7 && item.expires == touch.expires);
    expect_value(lengths[_i]);
    ck_assert_uint_eq(counter(CACHE_TOTAL_ITEMS), 1);
    pass_millis(2000);
    run_upkeep();
    ck_assert_uint_eq(current_stats().total.items, 0);
}
END_TEST

START_TEST(a_chosen_cas_is_any_number_and_does_not_outlast_a_flush)
{
    static const uint64_t numbers[] = {0, 1, UINT64_MAX};
    for (size_t at = 0; at < COUNT_OF(numbers); at++) {
        struct cache_store store = {.length = lengths[_i], .new_cas = {true, numbers[at]}};
        ck_assert_uint_eq(store_by(session, store), numbers[at]);
        ck_assert_uint_eq(expect_value(lengths[_i]).cas, numbers[at]);
        cache_flush(cache, CACHE_PAST);
        ck_assert_int_eq(read_whole(session, &key, found, NULL), -1);
    }
}
END_TEST

START_TEST(an_invalidation_gives_the_chosen_cas_or_the_next_one)
{
    uint64_t first = store_by(session, (struct cache_store){.length = lengths[_i], .flags = 1});
    struct cache_delete how = {.invalidate = true, .new_cas = {true, UINT64_MAX}};
    ck_assert_int_eq(cache_delete(session, &key, &how), CACHE_OK);
    ck_assert_uint_eq(expect_value(lengths[_i]).cas, UINT64_MAX);
    how.new_cas.given = false;
    ck_assert_int_eq(cache_delete(session, &key, &how), CACHE_OK);
    ck_assert_uint_eq(expect_value(lengths[_i]).cas, first + 2);
}
END_TEST

START_TEST(the_cas_of_a_key_rises_whichever_session_stores_it)
{
    struct cache_session *users[] = {session, cache_session_create(cache),
                                     cache_session_create(cache)};
    uint64_t last = 0;
    for (unsigned round = 0; round < 10000; round++) {
        struct cache_stored stored;
        cache_store(users[round % 3], &key, &(struct cache_store){.value = ""}, &stored);
        if (stored.cas <= last)
            ck_abort_msg("round %u", round);
        last = stored.cas;
        put(round, 1, CACHE_NEVER);
        if (round % 2)
            cache_delete(session, &key, &(struct cache_delete){0});
    }
}
END_TEST

START_TEST(without_eviction_a_full_cache_can_still_be_touched)
{
    fixture_close();
    struct cache_config config = fixture_config(2);
    config.never_evict = true;
    fixture_open(&config);
    uint64_t first = 100000, end = first; /* so that all keys have seven bytes */
    while (put(end, 64 - 12 - 7, CACHE_NEVER) == CACHE_OK)
        end++;
    ck_assert_uint_gt(end - first, 5000);
    struct cache_fetch touch = {.touch = true, .expires = cache_now(cache) + 9, .no_value = true};
    for (uint64_t number = first; number < end; number++) {
        struct numbered_key each;
        numbered_key_init(&each, session, number);
        if (cache_fetch(session, &each.key, &touch, &(struct cache_read){0}) != CACHE_OK)
            ck_abort_msg("key %u", (unsigned)number);
    }
}
END_TEST

static void reopen(const struct cache_config *config)
{
    fixture_close();
    fixture_open(config);
    cache_key_init(session, &key, "key", 3);
}

static enum cache_result touch_key(bool no_bump)
{
    struct cache_fetch touch = {
        .touch = true, .expires = cache_now(cache) + 9999, .no_bump = no_bump, .no_value = true};
    return cache_fetch(session, &key, &touch, &(struct cache_read){0});
}

enum {
    FILLS_64 = 64 - 12 - 3, /* with "key" */
    IN_64 = 20,             /* these two with a numbered key */
    IN_128 = 80,
};

static const char *const hit_counters[] = {"nbq-clock", "lfu"};

START_TEST(a_hot_item_stays_hot_when_a_touch_moves_it_to_a_larger_class)
{
    struct cache_config config = fixture_config(2);
    config.policy = policy_find(hit_counters[_i]);
    reopen(&config);
    store_by(session, (struct cache_store){.length = FILLS_64});
    for (unsigned hits = 0; hits < 50; hits++)
        expect_value(FILLS_64);
    unsigned old_class = peek().class_id;
    ck_assert_int_eq(touch_key(false), CACHE_OK);
    ck_assert_uint_eq(peek().class_id, old_class + 1);

    for (uint64_t number = 0; number < 4 * MB / 128; number++) {
        fill(number, 1, IN_128, CACHE_NEVER);
        for (unsigned hits = 0; hits < 3; hits++)
            has(number, IN_128);
    }
    expect_value(FILLS_64);
}
END_TEST

START_TEST(a_touch_without_a_bump_is_no_hit_though_it_adds_a_field)
{
    struct cache_config config = fixture_config(2);
    config.policy = policy_find(_i ? "lru" : "nbq-clock");
    reopen(&config);
    store_by(session, (struct cache_store){.length = IN_64});
    fill(0, 1000, IN_64, CACHE_NEVER);
    ck_assert_int_eq(touch_key(true), CACHE_OK);
    for (uint64_t number = 1000; counter(CACHE_EVICTIONS) == 0; number++)
        put(number, IN_64, CACHE_NEVER);
    ck_assert_int_eq(read_whole(session, &key, found, NULL), -1);
}
END_TEST

/* With eviction, memory runs out only in races. So this cache does not evict, and yet leaves the
 * field out as one that evicts does. */
START_TEST(an_item_that_has_no_room_for_its_expiry_time_does_not_live_on)
{
    struct cache_config config = fixture_config(2);
    config.never_evict = true;
    reopen(&config);
    session->fields = 0;
    store_by(session, (struct cache_store){.length = FILLS_64});
    for (uint64_t number = 0; put(number, IN_64, CACHE_NEVER) == CACHE_OK;)
        number++;
    ck_assert_int_eq(touch_key(false), CACHE_NO_MEMORY);
    ck_assert_int_eq(read_whole(session, &key, found, NULL), -1);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("items");
    TCase *tests = suite_add_case(suite, "one thread");
    tcase_add_checked_fixture(tests, open_cache, fixture_close);
    tcase_add_loop_test(tests, an_item_pays_only_for_the_fields_that_it_has, 0, 8);
    tcase_add_loop_test(tests, a_touch_that_adds_an_expiry_time_changes_nothing_else, 0,
                        COUNT_OF(lengths));
    tcase_add_loop_test(tests, a_chosen_cas_is_any_number_and_does_not_outlast_a_flush, 0,
                        COUNT_OF(lengths));
    tcase_add_loop_test(tests, an_invalidation_gives_the_chosen_cas_or_the_next_one, 0,
                        COUNT_OF(lengths));
    tcase_add_test(tests, the_cas_of_a_key_rises_whichever_session_stores_it);
    tcase_add_test(tests, without_eviction_a_full_cache_can_still_be_touched);
    tcase_add_loop_test(tests, a_hot_item_stays_hot_when_a_touch_moves_it_to_a_larger_class, 0,
                        COUNT_OF(hit_counters));
    tcase_add_loop_test(tests, a_touch_without_a_bump_is_no_hit_though_it_adds_a_field, 0, 2);
    tcase_add_test(tests, an_item_that_has_no_room_for_its_expiry_time_does_not_live_on);
    return suite;
}
