/* A cache with a disk tier whose background threads do not keep up: here they never run. */
#include <stdlib.h>
#include <unistd.h>

#include "cache/disk.h"
#include "unit/cache/fixture.h"

enum {
    MEGABYTES = 16,
    LENGTH = 600,
};

static void open_with_disk(uint64_t size)
{
    char path[] = "nbq-spill-XXXXXX";
    int fd = mkstemp(path);
    ck_assert_int_ge(fd, 0);
    close(fd);
    struct cache_config config = fixture_config(MEGABYTES);
    config.disk.paths[config.disk.path_count++] = (struct cache_disk_path){path, size};
    struct buffer error = {0};
    cache = cache_create(&config);
    bool opened = cache && cache_disk_open(cache, &config.disk, &error) && cache_disk_start(cache);
    unlink(path);
    buffer_free(&error);
    ck_assert(opened);
    session = cache_session_create(cache);
}

START_TEST(stores_pay_for_their_stubs)
{
    enum {
        COUNT = 80000
    };
    open_with_disk(128 * MB);
    for (uint64_t number = 0; number < COUNT; number++) {
        while (cache_disk_is_behind(session, 0, LENGTH))
            usleep(100);
        if (put(number, LENGTH, CACHE_NEVER) != CACHE_OK)
            ck_abort_msg("a store was refused");
    }
    struct cache_stats stats = current_stats();
    ck_assert_uint_eq(stats.total.items, COUNT);
    ck_assert_uint_lt(stats.used_bytes, (MEGABYTES + 1) * MB);
    fixture_close();
}

START_TEST(a_store_that_is_under_way_when_the_cleaner_falls_behind_costs_no_item)
{
    enum {
        SMALL = 20000
    };
    open_with_disk(8 * MB);
    uint64_t number = 0;
    for (; number < SMALL; number++)
        put(number, 20, CACHE_NEVER);
    for (struct cache_disk_stats disk = {.free_segments = 2}; disk.free_segments > 1; number++) {
        ck_assert_int_eq(put(number, 50 * KB, CACHE_NEVER), CACHE_OK);
        while (cache_disk_stats(cache, &disk), disk.pressure >= 100)
            usleep(100);
    }
    uint64_t before = counter(CACHE_EVICTIONS);
    for (uint64_t end = number + 20; number < end; number++)
        ck_assert_int_eq(put(number, 50 * KB, CACHE_NEVER), CACHE_OK);
    ck_assert_uint_eq(counter(CACHE_EVICTIONS), before);
    ck_assert_uint_gt(count_held(0, SMALL, 20), 0);
    fixture_close();
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("spilling");
    TCase *tests = suite_add_case(suite, "without upkeep");
    tcase_add_test(tests, stores_pay_for_their_stubs);
    tcase_add_test(tests, a_store_that_is_under_way_when_the_cleaner_falls_behind_costs_no_item);
    return suite;
}
