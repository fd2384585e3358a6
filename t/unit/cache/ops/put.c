/* What the public calls cannot show on one thread. */

#include "cache/ops/put.h"

#include "unit/cache/fixture.h" /* last: its globals have the names of the cache's own parameters */

static void open_cache(void)
{
    struct cache_config config = fixture_config(8);
    fixture_open(&config);
}

/* Stands for another thread's write while the writer was building its value. */
static void change_item(struct writer *writer)
{
    struct amendment change = {0};
    while (!(change.sequence = writer_take_sequence(writer)))
        continue;
    writer_amend(writer, &change);
}

START_TEST(a_large_replacement_does_not_start_over_when_the_item_changes)
{
    static char value[100 * KB];
    make_value(value, sizeof value, 1);
    put(1, 10, CACHE_NEVER);
    struct numbered_key key;
    numbered_key_init(&key, session, 1);
    struct draft draft = {.parts = {part_of_bytes(value, sizeof value)}, .needs_old = true};
    struct writer writer;
    writer_begin(&writer, session, &key.key);
    ck_assert_int_eq(put_draft(&writer, &draft), PUT_AGAIN);
    change_item(&writer);
    memset(value, 0, sizeof value); /* which would show if it were copied again */
    enum put_result result;
    while ((result = put_draft(&writer, &draft)) == PUT_AGAIN)
        continue;
    ck_assert_int_eq(result, PUT_DONE);
    writer_end(&writer);
    ck_assert(has(1, sizeof value));
}
END_TEST

static enum cache_result increment(const char *value, uint32_t length, uint64_t *number)
{
    struct numbered_key key;
    numbered_key_init(&key, session, 1);
    struct cache_item item;
    cache_store(session, &key.key, &(struct cache_store){.value = value, .length = length},
                &(struct cache_stored){0});
    return cache_arithmetic(session, &key.key, &(struct cache_arithmetic){.delta = 1}, number,
                            &item);
}

START_TEST(a_number_is_never_cut_off_in_a_large_value)
{
    static char value[2 * CHUNK_SIZE_MAX];
    uint64_t number;
    for (size_t at = 0; at < CHUNK_SIZE_MAX; at++) {
        memset(value, ' ', sizeof value);
        memset(value + at, '7', 6);
        enum cache_result result = increment(value, sizeof value, &number);
        ck_assert(result == CACHE_OK ? number == 777778 : result == CACHE_NOT_NUMBER);
        ck_assert(result == CACHE_OK || at > CHUNK_SIZE_MAX - 7);
    }
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("cache put");
    TCase *tests = suite_add_case(suite, "one thread");
    tcase_add_checked_fixture(tests, open_cache, fixture_close);
    tcase_add_test(tests, a_large_replacement_does_not_start_over_when_the_item_changes);
    tcase_add_test(tests, a_number_is_never_cut_off_in_a_large_value);
    return suite;
}
