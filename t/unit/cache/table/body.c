/* Large values: their pieces, their pins and their uploads. */
#include <string.h>

#include "base/random.h"
#include "cache/table/body.h"
#include "unit/cache/fixture.h"

#define FAR_KEY UINT64_C(1000000000)

static char value[MB], found[MB];

static void open_cache(void)
{
    struct cache_config config = fixture_config(32);
    fixture_open(&config);
}

static struct cache_pin pin(uint64_t number)
{
    struct numbered_key key;
    struct cache_read read;
    numbered_key_init(&key, session, number);
    ck_assert(cache_get(session, &key.key, 0, &read) && cache_read_value(session, &read, found));
    ck_assert(read.pin.body != NODE_NONE);
    return read.pin;
}

START_TEST(a_body_is_rounded_up_only_where_that_saves_pieces)
{
    ck_assert_uint_eq(body_size_for(3900), 3968);
    ck_assert_uint_eq(body_size_for(10552), 10752);
    ck_assert_uint_eq(body_size_for(15552), 16384);
    ck_assert_uint_eq(body_size_for(16385), 16512);
    bool bounded = true;
    for (uint32_t length = 4000; length < CACHE_VALUE_MAX; length += length / 500)
        bounded &= body_size_for(length) - length <= length / 16;
    ck_assert(bounded);
}
END_TEST

START_TEST(a_large_value_takes_little_more_than_its_length)
{
    for (uint32_t length = 4090; length <= MB; length += length < 9000 ? 1 : length / 50) {
        put(1, length, CACHE_NEVER);
        uint64_t taken = current_stats().total.allocated_bytes;
        uint32_t rounding = length < 8000 ? 128 : length / 16;
        if (taken > length + 48 + rounding || taken < length)
            ck_abort_msg("%u bytes take %u", length, (unsigned)taken);
    }
}
END_TEST

START_TEST(a_full_cache_of_large_values_is_nearly_all_values)
{
    static const uint32_t lengths[] = {4096, 4200, 6000, 11000, 70000};
    fill(0, 40 * MB / lengths[_i], lengths[_i], CACHE_NEVER);
    ck_assert_uint_gt(counter(CACHE_EVICTIONS), 0);
    ck_assert_uint_gt(current_stats().total.items * lengths[_i], 32 * MB * 0.91);
}
END_TEST

START_TEST(pieces_stay_long_however_sizes_have_been_mixed)
{
    uint64_t random = 1, page_size = current_stats().page_size;
    for (uint64_t number = 0; number < 4000; number++)
        put(number % 1500, 17 * KB + random_below(&random, 60 * KB), CACHE_NEVER);
    put(0, 250000, CACHE_NEVER);
    struct cache_pin held = pin(0);
    struct iovec pieces[64];
    ck_assert_uint_le(cache_pin_pieces(session, &held, pieces, 64), 250000 / page_size + 5);
    cache_unpin(session, &held);
}
END_TEST

START_TEST(a_get_that_an_overwrite_overtakes_pins_nothing)
{
    struct numbered_key key;
    struct cache_read read;
    numbered_key_init(&key, session, 1);
    put(1, 100 * KB, CACHE_NEVER);
    ck_assert(cache_get(session, &key.key, 0, &read));
    put(1, 100 * KB, CACHE_NEVER);
    if (_i)
        put(2, 100 * KB, CACHE_NEVER); /* takes the pieces that the get has seen */
    ck_assert(!cache_read_value(session, &read, found));
    ck_assert_uint_eq(read.pin.body, NODE_NONE);
}
END_TEST

START_TEST(pins_on_a_tenth_of_the_memory_leave_the_rest_to_small_items)
{
    enum {
        LENGTH = 300 * KB,
        ITEMS = 100,
        EVERY = 10
    };
    fill(0, ITEMS, LENGTH, CACHE_NEVER);
    struct cache_pin held[ITEMS / EVERY];
    for (size_t at = 0; at < COUNT_OF(held); at++)
        held[at] = pin(at * EVERY);
    pass_millis(60000);
    for (unsigned pass = 0; pass < 3; pass++)
        for (uint64_t number = FAR_KEY; number < FAR_KEY + 150000; number++)
            if (!has(number, 100))
                fill(number, 1, 100, CACHE_NEVER);
            else if (number % 512 == 0)
                pass_millis(4);
    ck_assert_uint_gt(count_held(FAR_KEY, 150000, 100), 149000);
    for (size_t at = 0; at < COUNT_OF(held); at++) {
        uint32_t rest = held[at].remaining;
        make_value(value, LENGTH, at * EVERY);
        cache_pin_read(session, &held[at], found, rest);
        ck_assert_mem_eq(found, value + LENGTH - rest, rest);
        cache_unpin(session, &held[at]);
    }
}
END_TEST

static void begin_upload(struct cache_upload *upload, struct numbered_key *key, uint32_t length)
{
    numbered_key_init(key, session, 1);
    make_value(value, length, 1);
    cache_upload_begin(upload, key->key.length, length);
}

static void send_bytes(struct cache_upload *upload, size_t bytes)
{
    ck_assert(cache_upload_reserve(session, upload, bytes));
    cache_upload_write(session, upload, value + upload->received, bytes);
}

START_TEST(an_upload_takes_memory_as_its_bytes_arrive_and_is_stored_where_it_lies)
{
    static const uint32_t lengths[] = {CACHE_UPLOAD_MIN, 11000, 250000, MB};
    struct numbered_key key;
    struct cache_upload upload;
    begin_upload(&upload, &key, lengths[_i]);
    uint64_t page_size = current_stats().page_size;
    while (upload.received < upload.length) {
        ck_assert_uint_le(upload.taken, upload.received + (upload.received ? page_size : 0));
        send_bytes(&upload, MIN_OF(1500, upload.length - upload.received));
    }
    uint64_t taken = upload.taken;
    struct cache_store store = {.upload = &upload, .length = upload.length};
    ck_assert_int_eq(cache_store(session, &key.key, &store, &(struct cache_stored){0}), CACHE_OK);
    ck_assert_uint_eq(current_stats().total.allocated_bytes, taken + 512);
    cache_upload_end(session, &upload);
    ck_assert(has(1, lengths[_i]));
}
END_TEST

START_TEST(an_upload_that_is_dropped_or_refused_gives_its_memory_back)
{
    struct numbered_key key;
    struct cache_upload upload;
    begin_upload(&upload, &key, 100 * KB);
    send_bytes(&upload, _i ? 100 * KB : 50 * KB);
    struct cache_store store = {.upload = &upload, .length = upload.length, .mode = CACHE_REPLACE};
    if (_i)
        ck_assert_int_eq(cache_store(session, &key.key, &store, &(struct cache_stored){0}),
                         CACHE_NOT_STORED);
    cache_upload_end(session, &upload);
    ck_assert_uint_eq(current_stats().total.allocated_bytes, 0);
}
END_TEST

START_TEST(an_upload_can_be_prepended)
{
    struct numbered_key key;
    struct cache_upload upload;
    begin_upload(&upload, &key, 50 * KB);
    make_value(value, 80 * KB, 1);
    struct cache_store end = {.value = value + 50 * KB, .length = 30 * KB};
    cache_store(session, &key.key, &end, &(struct cache_stored){0});
    send_bytes(&upload, 50 * KB);
    struct cache_store start = {.upload = &upload, .length = 50 * KB, .mode = CACHE_PREPEND};
    struct cache_stored stored;
    ck_assert_int_eq(cache_store(session, &key.key, &start, &stored), CACHE_OK);
    cache_upload_end(session, &upload);
    ck_assert(stored.length == 80 * KB && has(1, 80 * KB));
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("large values");
    TCase *tests = suite_add_case(suite, "one thread");
    tcase_add_checked_fixture(tests, open_cache, fixture_close);
    tcase_add_test(tests, a_body_is_rounded_up_only_where_that_saves_pieces);
    tcase_add_test(tests, a_large_value_takes_little_more_than_its_length);
    tcase_add_loop_test(tests, a_full_cache_of_large_values_is_nearly_all_values, 0, 5);
    tcase_add_test(tests, pieces_stay_long_however_sizes_have_been_mixed);
    tcase_add_loop_test(tests, a_get_that_an_overwrite_overtakes_pins_nothing, 0, 2);
    tcase_add_test(tests, pins_on_a_tenth_of_the_memory_leave_the_rest_to_small_items);
    tcase_add_loop_test(
        tests, an_upload_takes_memory_as_its_bytes_arrive_and_is_stored_where_it_lies, 0, 4);
    tcase_add_loop_test(tests, an_upload_that_is_dropped_or_refused_gives_its_memory_back, 0, 2);
    tcase_add_test(tests, an_upload_can_be_prepended);
    return suite;
}
