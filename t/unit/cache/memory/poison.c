/* Under AddressSanitizer, a use of a free chunk is caught. Other builds skip this. */
#include <stdio.h>
#include <unistd.h>

#include "cache/memory/poison.h"
#include "cache/ops/writer.h"

#include "unit/cache/fixture.h" /* last: its globals have the names of the cache's own parameters */

#ifdef UNDER_ASAN
static void open_cache(void)
{
    struct cache_config config = fixture_config(8);
    fixture_open(&config);
}

static char *chunk_of(uint64_t number)
{
    struct numbered_key key;
    numbered_key_init(&key, session, number);
    struct writer writer;
    writer_begin(&writer, session, &key.key);
    char *chunk = (char *)writer.entry.item;
    writer_end(&writer);
    return chunk;
}

START_TEST(a_free_chunk_is_poisoned)
{
    static const uint32_t lengths[] = {10, 1000, 100 * KB};
    put(1, lengths[_i], CACHE_NEVER);
    char *chunk = chunk_of(1);
    size_t used = MIN_OF(lengths[_i] + sizeof(struct item),
                         lengths[_i] > CHUNK_SIZE_MAX ? HEAD_SIZE : CHUNK_SIZE_MAX);
    ck_assert_ptr_null(__asan_region_is_poisoned(chunk, used));
    drop(1);
    for (unsigned round = 0; round < 2; round++) { /* in the magazine, and then on its page */
        for (size_t at = 0; at < used; at++)
            ck_assert(__asan_address_is_poisoned(chunk + at));
        pass_millis(1000);
        run_upkeep();
    }
    racy_load64(chunk); /* an optimistic read may still touch it */
}
END_TEST

enum {
    EXIT_POISONED = 42
};

static void exit_if_poisoned(const char *report)
{
    if (strstr(report, "use-after-poison"))
        _exit(EXIT_POISONED);
}

START_TEST(a_plain_read_of_a_free_chunk_stops_the_program)
{
    put(1, 10, CACHE_NEVER);
    const volatile char *chunk = chunk_of(1);
    drop(1);
    ck_assert(freopen("/dev/null", "w", stderr));
    __asan_set_error_report_callback(exit_if_poisoned);
    (void)*chunk;
}
END_TEST
#endif

Suite *test_suite(void)
{
#ifdef UNDER_ASAN
    Suite *suite = suite_create("cache poisoning");
    TCase *tests = suite_add_case(suite, "one thread");
    tcase_add_checked_fixture(tests, open_cache, fixture_close);
    tcase_add_loop_test(tests, a_free_chunk_is_poisoned, 0, 3);
    tcase_add_exit_test(tests, a_plain_read_of_a_free_chunk_stops_the_program, EXIT_POISONED);
    return suite;
#else
    _exit(EXIT_SKIPPED);
#endif
}
