/* Held input keeps its bytes, and long lines keep to their budget. */
#include "net/input.h"

#include <string.h>

#include "support/suite.h"

static struct line_budget budget;
static struct input_pool pool = {.budget = &budget};
static char read_buffer[INPUT_BUFFER_BYTES + INPUT_SLACK_BYTES];

/* Reads as many bytes of one value as there is room for, and consumes none. */
static enum input_result fill(struct held_input *input, char byte)
{
    struct input_view view;
    enum input_result result = input_open(&pool, input, read_buffer, &view);
    if (result == INPUT_OK) {
        memset(view.bytes + view.length, byte, view.room);
        view.length += view.room;
        ck_assert(input_keep(&pool, input, &view, 0));
    }
    return result;
}

static void expect_nothing_held(void)
{
    input_pool_trim(&pool);
    ck_assert_uint_eq(pool.held_bytes, 0);
    ck_assert_uint_eq(budget.used, 0);
}

START_TEST(a_long_line_keeps_its_bytes_as_it_grows)
{
    struct held_input input = {0};
    size_t ends[8];
    budget.limit = 64 << 20;
    for (size_t round = 0; round < COUNT_OF(ends); round++) {
        ck_assert_int_eq(fill(&input, (char)('a' + round)), INPUT_OK);
        ends[round] = input_length(&input);
        ck_assert_uint_eq(pool.held_bytes, ends[round]);
        ck_assert_uint_eq(budget.used, input.mapped);
    }
    const char *bytes = input_held_view(&input).bytes;
    size_t wrong = 0;
    for (size_t round = 0, at = 0; round < COUNT_OF(ends); round++) {
        for (; at < ends[round]; at++)
            wrong += bytes[at] != (char)('a' + round);
    }
    ck_assert_uint_gt(ends[COUNT_OF(ends) - 1], 1 << 20);
    ck_assert_uint_eq(wrong, 0);
    input_release(&pool, &input);
    expect_nothing_held();
}

START_TEST(only_one_line_at_a_time_may_exceed_the_budget)
{
    struct held_input first = {0}, second = {0};
    budget.limit = 1;
    ck_assert_int_eq(fill(&first, 'a'), INPUT_OK);
    ck_assert_int_eq(fill(&second, 'b'), INPUT_OK);
    ck_assert_int_eq(fill(&first, 'a'), INPUT_OK);
    ck_assert_int_eq(fill(&second, 'b'), INPUT_OVER_BUDGET);
    ck_assert_int_eq(fill(&first, 'a'), INPUT_OK);
    input_release(&pool, &first);
    ck_assert_int_eq(fill(&second, 'b'), INPUT_OK);
    input_release(&pool, &second);
    expect_nothing_held();
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("input");
    TCase *tests = suite_add_case(suite, "long lines");
    tcase_add_test(tests, a_long_line_keeps_its_bytes_as_it_grows);
    tcase_add_test(tests, only_one_line_at_a_time_may_exceed_the_budget);
    return suite;
}
