#include <string.h>

#include "support/suite.h"
#include "tools/load/tally.h"
#include "tools/load/value.h"

START_TEST(percentiles_are_at_most_one_percent_high)
{
    static const int64_t units[] = {1, 977, 1000000};
    static const uint64_t ranks[] = {1, 100, 5000, 9000, 9900, 9990};
    static struct histogram halves[2];
    memset(halves, 0, sizeof halves);
    for (int64_t rank = 1; rank <= 10000; rank++)
        histogram_add(&halves[rank % 2], rank * units[_i]);
    histogram_merge(&halves[0], &halves[1]);
    for (size_t at = 0; at < COUNT_OF(ranks); at++) {
        uint64_t exact = ranks[at] * (uint64_t)units[_i];
        uint64_t found = histogram_percentile(halves, (double)ranks[at] / 10000);
        ck_assert_uint_ge(found, exact);
        ck_assert_uint_le(found, exact + exact / 128);
    }
    ck_assert_uint_eq(histogram_percentile(halves, 1), 10000 * units[_i]);
    ck_assert_double_eq(halves->sum / (double)halves->count, 5000.5 * (double)units[_i]);
}
END_TEST

START_TEST(times_beyond_the_range_stay_inside_it)
{
    static struct histogram histogram;
    histogram_add(&histogram, -5);
    histogram_add(&histogram, INT64_MAX);
    ck_assert_uint_eq(histogram.buckets[0], 1);
    ck_assert_uint_eq(histogram.buckets[HISTOGRAM_BUCKETS - 1], 1);
}
END_TEST

static const size_t lengths[] = {4, 8, 9, 100, 8199, 8200, 20000};

START_TEST(a_value_is_right_only_whole_and_for_its_key)
{
    static char value[20000];
    size_t length = lengths[_i], noticed = 0;
    value_init();
    value_write(value, length, 42);
    ck_assert(value_is_right(value, length, 42));
    ck_assert(!value_is_right(value, length, 43));
    ck_assert(!value_is_right(value, length - 1, 42));
    for (size_t at = 0; at < length; at++) {
        value[at] ^= 1;
        noticed += !value_is_right(value, length, 42);
        value[at] ^= 1;
    }
    ck_assert_uint_eq(noticed, length);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("load");
    TCase *tests = suite_add_case(suite, "measuring");
    tcase_add_loop_test(tests, percentiles_are_at_most_one_percent_high, 0, 3);
    tcase_add_test(tests, times_beyond_the_range_stay_inside_it);
    tcase_add_loop_test(tests, a_value_is_right_only_whole_and_for_its_key, 0, COUNT_OF(lengths));
    return suite;
}
