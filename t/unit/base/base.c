#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/buffer.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/number.h"
#include "base/region.h"
#include "support/suite.h"

static const struct {
    const char *text;
    bool strict, lenient;
    uint64_t value;
} numbers[] = {
    {"0", true, true, 0},
    {"18446744073709551615", true, true, UINT64_MAX},
    {"18446744073709551616", false, false, 0},
    {"", false, false, 0},
    {" +12 x", false, true, 12},
    {"12x", false, false, 0},
    {"-1", false, false, 0},
    {"-0", false, true, 0},
};

START_TEST(numbers_parse_or_are_refused)
{
    const char *text = numbers[_i].text;
    uint64_t value = 0;
    ck_assert_int_eq(number_parse(text, strlen(text), &value), numbers[_i].strict);
    ck_assert_int_eq(number_parse_lenient(text, strlen(text), &value), numbers[_i].lenient);
    if (numbers[_i].lenient)
        ck_assert_uint_eq(value, numbers[_i].value);
}

START_TEST(sizes_take_suffixes)
{
    uint64_t bytes;
    ck_assert(number_parse_size("3", 1024, &bytes) && bytes == 3072);
    ck_assert(number_parse_size("2Mb", 1, &bytes) && bytes == 2097152);
    ck_assert(!number_parse_size("m", 1, &bytes));
    ck_assert(!number_parse_size("1x", 1, &bytes));
    ck_assert(!number_parse_size("99999999999t", 1, &bytes));
}

START_TEST(numbers_format_at_each_length)
{
    for (uint64_t power = 1, digits = 1; digits <= NUMBER_DIGITS_MAX; digits++, power *= 10) {
        for (uint64_t value = power - 1; value <= power; value++) {
            char ours[NUMBER_DIGITS_MAX + 1], expected[NUMBER_DIGITS_MAX + 1];
            *number_format(ours, value) = 0;
            snprintf(expected, sizeof expected, "%llu", (unsigned long long)value);
            ck_assert_str_eq(ours, expected);
        }
    }
}

START_TEST(buffer_grows_and_remembers_failure)
{
    struct buffer buffer = {0};
    buffer_append_text(&buffer, "a");
    buffer_printf(&buffer, "%0500d", 7);
    ck_assert_uint_eq(buffer.length, 501);
    ck_assert(buffer.bytes[0] == 'a' && buffer.bytes[500] == '7' && !buffer.failed);
    ck_assert_ptr_null(buffer_reserve(&buffer, SIZE_MAX / 2));
    buffer_append_text(&buffer, "b");
    ck_assert(buffer.failed && buffer.bytes[500] == '7');
    buffer_free(&buffer);
    ck_assert(!buffer.failed && buffer.length == 0 && buffer.capacity == 0);
}

START_TEST(frozen_clock_moves_only_when_advanced)
{
    struct clock clock;
    clock_init(&clock, true);
    usleep(30000); /* several ticks of the system's coarse clock */
    ck_assert_int_eq(clock_elapsed(&clock), 0);
    clock_advance(&clock, 5);
    ck_assert_int_eq(clock_elapsed(&clock), 5);
}

START_TEST(log_escapes_control_bytes)
{
    int ends[2];
    char line[200] = {0};
    ck_assert_int_eq(pipe(ends), 0);
    dup2(ends[1], STDERR_FILENO);
    log_line(LOG_VERBOSE, "unseen");
    log_line(LOG_ALWAYS, "key %s", "a\n\033b");
    ck_assert_int_gt(read(ends[0], line, sizeof line - 1), 0);
    ck_assert_str_eq(strchr(line, ':'), ": key a\\x0a\\x1bb\n");
}

START_TEST(a_region_is_readable_throughout_and_counts_only_where_writable)
{
    struct region region;
    uint64_t before = suite_status_bytes("VmData:");
    ck_assert(region_reserve(&region, (size_t)8 << 30, 1));
    region.base[0] = 1;
    ck_assert_int_eq(((volatile char *)region.base)[region.size - 1], 0);
    ck_assert(region_extend(&region, 5 << 20, false));
    region.base[(5 << 20) - 1] = 1;
    ck_assert_uint_eq((suite_status_bytes("VmData:") - before) >> 20, 5);
    region_destroy(&region);
}

START_TEST(only_huge_pages_that_are_in_use_again_are_restored)
{
    struct region region;
    ck_assert(region_reserve(&region, 16 << 20, 0) && region_extend(&region, 16 << 20, true));
    /* The first 2 MB begin with small pages. */
    ck_assert(!region_restore_huge_page(&region, 1 << 20));
    ck_assert(region_restore_huge_page(&region, 16 << 20));
    ck_assert(!region_restore_huge_page(&region, 16 << 20));
    region_discard(&region, 5 << 20, 9 << 20);
    ck_assert(!region_restore_huge_page(&region, 5 << 20));
    region.base[6 << 20] = 7;
    for (unsigned spans = 0; spans < 3; spans++)
        ck_assert(region_restore_huge_page(&region, 16 << 20));
    ck_assert(!region_restore_huge_page(&region, 16 << 20));
    ck_assert_int_eq(region.base[6 << 20], 7);
    region_destroy(&region);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("base");
    TCase *tests = suite_add_case(suite, "base");
    tcase_add_loop_test(tests, numbers_parse_or_are_refused, 0, COUNT_OF(numbers));
    tcase_add_test(tests, sizes_take_suffixes);
    tcase_add_test(tests, numbers_format_at_each_length);
    tcase_add_test(tests, buffer_grows_and_remembers_failure);
    tcase_add_test(tests, frozen_clock_moves_only_when_advanced);
    tcase_add_test(tests, log_escapes_control_bytes);
    if (!suite_is_emulated())
        tcase_add_test(tests, a_region_is_readable_throughout_and_counts_only_where_writable);
    tcase_add_test(tests, only_huge_pages_that_are_in_use_again_are_restored);
    return suite;
}
