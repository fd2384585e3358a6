/* The pages and nodes that are made resident ahead of a cache that fills. */
#include "cache/memory/pool.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "unit/cache/fixture.h"

static struct budget budget;
static struct pool pool;

static void open_pool(int64_t megabytes)
{
    int64_t limit = megabytes * MB;
    budget = (struct budget){.limit = limit};
    ck_assert(pool_init(&pool, &budget, limit, 12, NODE_LAST));
}

static bool is_resident(char *address)
{
    unsigned char flags;
    ck_assert(!mincore(address - (uintptr_t)address % region_page_size(), 1, &flags));
    return flags & 1;
}

/* Returns how many megabytes of the pages were resident already. Nothing here writes to them. */
static int64_t take(int64_t megabytes)
{
    int64_t resident = 0, size = (int64_t)pool_page_size(&pool);
    for (int64_t bytes = megabytes * MB; bytes > 0; bytes -= size) {
        page_id page = pool_take_page(&pool, 0);
        ck_assert_uint_ne(page, PAGE_NONE);
        resident += is_resident(pool_page_memory(&pool, page)) ? size : 0;
    }
    return resident / MB;
}

/* Returns the megabytes that are then resident and free. */
static int64_t prepare(void)
{
    while (pool_prepare_pages(&pool))
        continue;
    return (int64_t)(pool.resident_count * pool_page_size(&pool) / MB);
}

START_TEST(prepared_pages_are_resident_and_go_first)
{
    open_pool(256);
    ck_assert_int_eq(take(6), 0);
    ck_assert_int_eq(prepare(), 0);
    ck_assert_int_eq(take(6), 0);
    int64_t room = budget_room(&budget);
    ck_assert(pool_lacks_prepared_pages(&pool));
    ck_assert_int_eq(prepare(), 2);
    ck_assert(!pool_lacks_prepared_pages(&pool));
    ck_assert_int_eq(budget_room(&budget), room);
    for (int step = 0; step < 8; step++) {
        ck_assert_int_eq(take(2), 2);
        prepare();
    }
    pool_destroy(&pool);
}
END_TEST

START_TEST(prepared_pages_stay_within_the_limit)
{
    open_pool(64);
    take(40);
    ck_assert_int_eq(prepare(), 4);
    take(8);
    ck_assert_int_eq(prepare(), 0);
    pool_destroy(&pool);

    open_pool(1024);
    take(512);
    ck_assert_int_eq(prepare(), 32);
    budget.limit = (int64_t)512 * MB;
    while (pool_trim(&pool))
        continue;
    ck_assert_int_eq(prepare(), 0);
    budget.limit = (int64_t)1024 * MB;
    ck_assert_int_eq(prepare(), 0);
    ck_assert_int_eq(take(32), 0);
    pool_destroy(&pool);
}
END_TEST

START_TEST(nothing_is_prepared_where_the_system_rations_memory)
{
    open_pool(256);
    take(64);
    struct rlimit before, finite;
    ck_assert(!getrlimit(RLIMIT_DATA, &before));
    finite = (struct rlimit){RLIM_INFINITY / 2, before.rlim_max};
    ck_assert(!setrlimit(RLIMIT_DATA, &finite));
    ck_assert_int_eq(prepare(), 0);
    ck_assert(!pool_lacks_prepared_pages(&pool));
    setrlimit(RLIMIT_DATA, &before);
    pool_destroy(&pool);
}
END_TEST

static void take_nodes_up_to(uint64_t bytes)
{
    while (pool.items.bytes < bytes)
        ck_assert_uint_ne(nodes_take_group(&pool.items, false, true), GROUP_NONE);
}

START_TEST(a_huge_page_of_nodes_is_prepared_and_goes_back_only_if_unused)
{
    bool used = _i;
    open_pool(256);
    char *second = pool.items.array.base + HUGE_PAGE;
    take(8);
    prepare();
    ck_assert(!is_resident(second));
    take_nodes_up_to(3 * HUGE_PAGE / 4);
    take(8);
    prepare();
    ck_assert(is_resident(second) && !is_resident(second + HUGE_PAGE));
    *second = 7;
    if (used)
        take_nodes_up_to(5 * HUGE_PAGE / 4);
    budget.limit = budget.used;
    prepare();
    ck_assert_int_eq(is_resident(second), used);
    ck_assert_int_eq(*second, used ? 7 : 0);
    pool_destroy(&pool);
}
END_TEST

START_TEST(upkeep_prepares_pages)
{
    struct cache_config config = fixture_config(256);
    fixture_open(&config);
    for (uint64_t key = 0; key < 16384; key++)
        put(key, 4000, CACHE_NEVER);
    uint64_t before = suite_status_bytes("VmRSS:") / MB;
    run_upkeep();
    ck_assert_uint_ge(suite_status_bytes("VmRSS:") / MB, before + 10);
    fixture_close();
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("pool");
    TCase *tests = suite_add_case(suite, "preparing");
    if (region_is_rationed() || suite_is_emulated())
        exit(EXIT_SKIPPED);
    tcase_add_test(tests, prepared_pages_are_resident_and_go_first);
    tcase_add_test(tests, prepared_pages_stay_within_the_limit);
    tcase_add_test(tests, nothing_is_prepared_where_the_system_rations_memory);
    tcase_add_loop_test(tests, a_huge_page_of_nodes_is_prepared_and_goes_back_only_if_unused, 0, 2);
    tcase_add_test(tests, upkeep_prepares_pages);
    return suite;
}
