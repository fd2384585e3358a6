/* The pages and nodes that are made resident ahead of a cache that fills. */
#include "cache/memory/pool.h"

#include <sys/mman.h>

#include "support/suite.h"

#define MB (INT64_C(1) << 20)

static struct budget budget;
static struct pool pool;

static void open_pool(int64_t limit)
{
    budget = (struct budget){.limit = limit};
    ck_assert(pool_init(&pool, &budget, limit, 12, NODE_LAST));
}

static bool is_resident(char *address)
{
    unsigned char flags;
    ck_assert(!mincore(address - (uintptr_t)address % region_page_size(), 1, &flags));
    return flags & 1;
}

/* Returns how many bytes of the pages were resident already. Nothing here writes to them. */
static int64_t take(int64_t bytes)
{
    int64_t resident = 0, size = (int64_t)pool_page_size(&pool);
    for (; bytes > 0; bytes -= size) {
        page_id page = pool_take_page(&pool, 0);
        ck_assert_uint_ne(page, PAGE_NONE);
        resident += is_resident(pool_page_memory(&pool, page)) ? size : 0;
    }
    return resident;
}

/* Returns the bytes that are then resident and free. */
static int64_t prepare(void)
{
    while (pool_prepare_pages(&pool))
        continue;
    return (int64_t)(pool.resident_count * pool_page_size(&pool));
}

START_TEST(prepared_pages_are_resident_and_go_first)
{
    open_pool(256 * MB);
    ck_assert_int_eq(take(6 * MB), 0);
    ck_assert_int_eq(prepare(), 0);
    ck_assert_int_eq(take(6 * MB), 0);
    int64_t room = budget_room(&budget);
    ck_assert(pool_lacks_prepared_pages(&pool));
    ck_assert_int_eq(prepare(), 2 * MB);
    ck_assert(!pool_lacks_prepared_pages(&pool));
    ck_assert_int_eq(budget_room(&budget), room);
    for (int step = 0; step < 8; step++) {
        ck_assert_int_eq(take(2 * MB), 2 * MB);
        prepare();
    }
    pool_destroy(&pool);
}
END_TEST

START_TEST(prepared_pages_stay_within_the_limit)
{
    open_pool(64 * MB);
    take(40 * MB);
    ck_assert_int_eq(prepare(), 4 * MB);
    take(8 * MB);
    ck_assert_int_eq(prepare(), 0);
    pool_destroy(&pool);

    open_pool(1024 * MB);
    take(512 * MB);
    ck_assert_int_eq(prepare(), 32 * MB);
    budget.limit = 512 * MB;
    while (pool_trim(&pool))
        continue;
    ck_assert_int_eq(prepare(), 0);
    budget.limit = 1024 * MB;
    ck_assert_int_eq(take(32 * MB), 0);
    pool_destroy(&pool);
}
END_TEST

START_TEST(one_huge_page_of_nodes_is_prepared)
{
    open_pool(256 * MB);
    char *nodes = pool.items.array.base;
    take(8 * MB);
    prepare();
    ck_assert(!is_resident(nodes + 2 * MB));
    while ((int64_t)pool.items.bytes < 3 * MB / 2)
        ck_assert_uint_ne(nodes_take_group(&pool.items, false, true), GROUP_NONE);
    take(8 * MB);
    prepare();
    ck_assert(is_resident(nodes + 2 * MB));
    ck_assert(!is_resident(nodes + 4 * MB));
    pool_destroy(&pool);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("pool");
    TCase *tests = suite_add_case(suite, "preparing");
    tcase_add_test(tests, prepared_pages_are_resident_and_go_first);
    tcase_add_test(tests, prepared_pages_stay_within_the_limit);
    tcase_add_test(tests, one_huge_page_of_nodes_is_prepared);
    return suite;
}
