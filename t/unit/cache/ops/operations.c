#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "unit/cache/fixture.h"

static struct cache_key key;
static char value[2 * MB];

static void open_cache(void)
{
    struct cache_config config = fixture_config(16);
    fixture_open(&config);
    cache_key_init(session, &key, "key", 3);
}

static enum cache_result store_text(struct cache_store store, const char *text)
{
    struct cache_stored stored;
    store.value = text;
    store.length = strlen(text);
    return cache_store(session, &key, &store, &stored);
}

static struct cache_item expect_text(const char *text)
{
    struct cache_item item;
    ck_assert_int_eq(read_whole(session, &key, value, &item), strlen(text));
    ck_assert_mem_eq(value, text, strlen(text));
    return item;
}

static void expect_miss(void)
{
    ck_assert_int_eq(read_whole(session, &key, value, NULL), -1);
}

START_TEST(values_of_every_size_come_back_whole)
{
    for (uint32_t length = 0; length <= MB; length += length < 8300 ? 1 : length / 3)
        if (put(1, length, CACHE_NEVER) != CACHE_OK || !has(1, length))
            ck_abort_msg("%u bytes", length);
    ck_assert_int_eq(put(1, MB, CACHE_NEVER), CACHE_OK);
    ck_assert(has(1, MB));
    ck_assert_uint_eq(current_stats().total.items, 1);
    ck_assert_uint_eq(current_stats().total.requested_bytes, 12 + 2 + 32 + MB);
}
END_TEST

START_TEST(keys_that_differ_in_any_one_byte_are_apart)
{
    for (size_t length = 1; length <= CACHE_KEY_MAX; length++) {
        char text[CACHE_KEY_MAX];
        memset(text, 0xe9, length);
        cache_key_init(session, &key, text, length);
        ck_assert_int_eq(store_text((struct cache_store){.mode = CACHE_ADD}, "v"), CACHE_OK);
        /* With the hash unchanged, only the comparison of keys tells them apart. */
        for (size_t at = 0; at < length; at++) {
            text[at] ^= 1;
            if (read_whole(session, &key, value, NULL) >= 0)
                ck_abort_msg("byte %zu of %zu is ignored", at, length);
            text[at] ^= 1;
        }
    }
}
END_TEST

START_TEST(conditional_stores_go_by_the_old_item)
{
    for (int mode = CACHE_REPLACE; mode <= CACHE_PREPEND; mode++)
        ck_assert_int_eq(store_text((struct cache_store){.mode = mode}, "x"), CACHE_NOT_STORED);
    ck_assert_int_eq(store_text((struct cache_store){.compare = true}, "x"), CACHE_NOT_FOUND);
    ck_assert_int_eq(store_text((struct cache_store){.mode = CACHE_ADD, .flags = 7}, "b"),
                     CACHE_OK);
    ck_assert_int_eq(store_text((struct cache_store){.mode = CACHE_ADD}, "x"), CACHE_NOT_STORED);
    uint64_t first = expect_text("b").cas;
    ck_assert_int_eq(store_text((struct cache_store){.mode = CACHE_APPEND}, "c"), CACHE_OK);
    ck_assert_int_eq(store_text((struct cache_store){.mode = CACHE_PREPEND}, "a"), CACHE_OK);
    struct cache_item item = expect_text("abc");
    ck_assert_uint_eq(item.flags, 7);
    ck_assert_int_eq(store_text((struct cache_store){.compare = true, .cas = first}, "x"),
                     CACHE_EXISTS);
    ck_assert_int_eq(store_text((struct cache_store){.compare = true, .cas = item.cas}, "d"),
                     CACHE_OK);
    ck_assert_uint_eq(expect_text("d").flags, 0);
}
END_TEST

START_TEST(a_set_that_is_too_large_drops_the_old_value_and_an_append_keeps_it)
{
    struct cache_stored stored;
    store_text((struct cache_store){0}, "old");
    struct cache_store store = {.value = value, .length = MB, .mode = CACHE_APPEND};
    ck_assert_int_eq(cache_store(session, &key, &store, &stored), CACHE_TOO_LARGE);
    expect_text("old");
    store = (struct cache_store){.length = MB + 1};
    ck_assert_int_eq(cache_store(session, &key, &store, &stored), CACHE_TOO_LARGE);
    expect_miss();
}
END_TEST

START_TEST(counters_wrap_up_stop_at_zero_and_keep_their_length)
{
    uint64_t number;
    struct cache_item item;
    struct cache_arithmetic up = {.delta = 2}, down = {.delta = 5, .decrement = true};
    ck_assert_int_eq(cache_arithmetic(session, &key, &up, &number, &item), CACHE_NOT_FOUND);
    store_text((struct cache_store){0}, "18446744073709551615");
    ck_assert_int_eq(cache_arithmetic(session, &key, &up, &number, &item), CACHE_OK);
    expect_text("1                   ");
    ck_assert_int_eq(cache_arithmetic(session, &key, &down, &number, &item), CACHE_OK);
    ck_assert_uint_eq(number, 0);
    store_text((struct cache_store){0}, "x");
    ck_assert_int_eq(cache_arithmetic(session, &key, &up, &number, &item), CACHE_NOT_NUMBER);
}
END_TEST

START_TEST(an_item_lives_until_its_expiry_time_and_a_touch_moves_that)
{
    store_text((struct cache_store){.expires = cache_now(cache) + 2}, "v");
    pass_millis(1999);
    expect_text("v");
    struct cache_read read;
    struct cache_fetch touch = {.touch = true, .expires = cache_now(cache) + 5, .no_value = true};
    ck_assert_int_eq(cache_fetch(session, &key, &touch, &read), CACHE_OK);
    pass_millis(4000);
    expect_text("v");
    pass_millis(1);
    expect_miss();
    ck_assert_uint_eq(counter(CACHE_GET_EXPIRED), 1);
}
END_TEST

START_TEST(a_delayed_flush_drops_what_was_stored_before_its_time)
{
    cache_flush(cache, cache_now(cache) + 2);
    pass_millis(1000);
    store_text((struct cache_store){0}, "early");
    expect_text("early");
    pass_millis(1000);
    ck_assert_uint_eq(current_stats().total.items, 0);
    expect_miss();
    store_text((struct cache_store){0}, "late");
    pass_millis(5000);
    expect_text("late");
    ck_assert_uint_eq(current_stats().total.items, 1);
}
END_TEST

START_TEST(one_client_wins_a_stale_item)
{
    struct cache_read read;
    struct cache_fetch fetch = {.may_win = true, .no_value = true};
    store_text((struct cache_store){0}, "v");
    cache_fetch(session, &key, &fetch, &read);
    ck_assert(!read.won);
    cache_delete(session, &key, &(struct cache_delete){.invalidate = true});
    cache_fetch(session, &key, &fetch, &read);
    ck_assert(read.won && read.item.marks == CACHE_MARK_STALE);
    cache_fetch(session, &key, &fetch, &read);
    ck_assert(!read.won && read.item.marks == (CACHE_MARK_STALE | CACHE_MARK_TOKEN_SENT));
}
END_TEST

START_TEST(a_read_that_an_overwrite_overtakes_is_refused)
{
    struct cache_read read;
    store_text((struct cache_store){0}, "one");
    ck_assert(cache_get(session, &key, 0, &read));
    store_text((struct cache_store){0}, "two");
    ck_assert(!cache_read_value(session, &read, value));
}
END_TEST

START_TEST(a_pinned_value_outlasts_its_overwrite_and_a_full_cache)
{
    struct numbered_key pinned;
    struct cache_read read;
    numbered_key_init(&pinned, session, 1);
    put(1, 100 * KB, CACHE_NEVER);
    ck_assert(cache_get(session, &pinned.key, 0, &read));
    ck_assert(cache_read_value(session, &read, value) && read.pin.body);
    put(1, 90 * KB, CACHE_NEVER);
    fill(2, 400, 100 * KB, CACHE_NEVER);
    pass_millis(5000);
    fill(1000, 30000, 1000, CACHE_NEVER);

    make_value(value, 100 * KB, 1);
    cache_pin_advance(session, &read.pin, 5000 - read.copied);
    struct iovec pieces[32];
    size_t offset = 5000, count = cache_pin_pieces(session, &read.pin, pieces, 32);
    for (size_t at = 0; at < count; offset += pieces[at++].iov_len)
        ck_assert_mem_eq(pieces[at].iov_base, value + offset, pieces[at].iov_len);
    ck_assert_uint_eq(offset, 100 * KB);
    cache_unpin(session, &read.pin);
}
END_TEST

START_TEST(a_reset_zeroes_the_counters_and_keeps_the_items)
{
    fill(0, 10, 8, CACHE_NEVER);
    ck_assert_uint_eq(count_held(5, 10, 8), 5);
    ck_assert(counter(CACHE_GET_HITS) == 5 && counter(CACHE_GET_MISSES) == 5);
    cache_stats_reset(cache);
    ck_assert(has(0, 8));
    ck_assert(counter(CACHE_GET_HITS) == 1 && counter(CACHE_CMD_SET) == 0);
    ck_assert_uint_eq(current_stats().total.items, 10);
}
END_TEST

START_TEST(a_value_limit_over_half_the_memory_is_refused)
{
    struct cache_config config = fixture_config(2);
    config.max_value = MB + 1;
    ck_assert_ptr_null(cache_create(&config));
    ck_assert_int_eq(errno, EINVAL);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("cache operations");
    TCase *tests = suite_add_case(suite, "one thread");
    tcase_add_checked_fixture(tests, open_cache, fixture_close);
    tcase_add_test(tests, values_of_every_size_come_back_whole);
    tcase_add_test(tests, keys_that_differ_in_any_one_byte_are_apart);
    tcase_add_test(tests, conditional_stores_go_by_the_old_item);
    tcase_add_test(tests, a_set_that_is_too_large_drops_the_old_value_and_an_append_keeps_it);
    tcase_add_test(tests, counters_wrap_up_stop_at_zero_and_keep_their_length);
    tcase_add_test(tests, an_item_lives_until_its_expiry_time_and_a_touch_moves_that);
    tcase_add_test(tests, a_delayed_flush_drops_what_was_stored_before_its_time);
    tcase_add_test(tests, one_client_wins_a_stale_item);
    tcase_add_test(tests, a_read_that_an_overwrite_overtakes_is_refused);
    tcase_add_test(tests, a_pinned_value_outlasts_its_overwrite_and_a_full_cache);

    tcase_add_test(tests, a_reset_zeroes_the_counters_and_keeps_the_items);

    tcase_add_test(tests, a_value_limit_over_half_the_memory_is_refused);
    return suite;
}
