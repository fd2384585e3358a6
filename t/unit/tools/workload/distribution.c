#include "tools/workload/distribution.h"

#include <math.h>
#include <string.h>

#include "support/suite.h"
#include "tools/workload/popularity.h"

enum {
    SAMPLES = 400000
};

static const struct cli_option bytes = {.least = 0, .most = 1 << 30};

/* Within five standard deviations of the count that the share predicts. */
static void assert_share(uint64_t count, double share)
{
    ck_assert_double_le(fabs((double)count - share * SAMPLES),
                        5 * sqrt(SAMPLES * share * fabs(1 - share)) + 0.5);
}

/* A point of each one's cumulative distribution, from its formula. */
static const struct {
    const char *text;
    uint32_t size;
    double share;
} sizes[] = {
    {"4k", 4095, 0},
    {"fixed:4k", 4096, 1},
    {"uniform:10,13", 10, 0.25},
    {"uniform:10,13", 12, 0.75},
    {"normal:1m,100k", (1024 + 100) << 10, 0.841345},
    {"normal:0,1m", 0, 0.5},
    {"lognormal:1m,0.5", 2 << 20, 0.917171},
    {"exponential:1m", 1 << 20, 0.632121},
    {"pareto:1m,0.5", 2 << 20, 0.75},
    {"64=7,1k=0,4k=3", 1024, 0.7},
};

START_TEST(sizes_follow_their_formulas)
{
    struct distribution distribution;
    ck_assert(distribution_parse_bytes(&bytes, sizes[_i].text, &distribution, &(struct fault){0}));
    uint64_t count = 0;
    uint32_t largest = 0;
    for (uint64_t key = 0; key < SAMPLES; key++) {
        uint32_t size = distribution_size_of(&distribution, key);
        count += size <= sizes[_i].size;
        largest = MAX_OF(largest, size);
    }
    assert_share(count, sizes[_i].share);
    ck_assert_double_le(largest, distribution_most(&distribution));
}
END_TEST

#define SYNTAX "expected N, uniform:LOW,HIGH, "

static const struct {
    const char *text, *cause;
} malformed[] = {
    {"", SYNTAX},
    {"-1", SYNTAX},
    {"nan", SYNTAX},
    {"0x10", SYNTAX},
    {"2g", "2g is not within 0 to 1073741824"},
    {"1,2", SYNTAX},
    {"uniform:5", SYNTAX},
    {"uniform:5,4", "the lower bound must come first"},
    {"normal:1,2,3", SYNTAX},
    {"1=0", "the weights must add up to more than 0"},
    {"1=1,2", SYNTAX},
    {"gauss:1,2", SYNTAX},
    {"uniform:1=1,2=2", SYNTAX},
    {"10q", SYNTAX},
};

START_TEST(malformed_distributions_are_refused)
{
    struct distribution distribution;
    struct fault fault = {0};
    ck_assert(!distribution_parse_bytes(&bytes, malformed[_i].text, &distribution, &fault));
    ck_assert_msg(strstr(fault.text, malformed[_i].cause) == fault.text, "%s", fault.text);
}
END_TEST

START_TEST(times_take_units)
{
    struct distribution distribution;
    uint64_t random = 0;
    ck_assert(distribution_parse_seconds(&bytes, "250us", &distribution, &(struct fault){0}));
    ck_assert_double_eq_tol(distribution_sample(&distribution, &random), 0.00025, 1e-12);
}
END_TEST

static const struct {
    const char *text;
    uint64_t keys;
    double exponent, deviation;
} popularities[] = {
    {"uniform", 1000, 0, 0},   {"zipf", 1000, 0.99, 0},   {"zipf:0", 1000, 0, 0},
    {"zipf:1", 1, 1, 0},       {"zipf:2.5", 100, 2.5, 0}, {"zipf:0.7", 1000000, 0.7, 0},
    {"normal", 1000, 0, 0.15}, {"normal:1", 1000, 0, 1},
};

START_TEST(keys_are_as_popular_as_their_formulas_say)
{
    static uint32_t counts[1000000];
    uint64_t keys = popularities[_i].keys, random = 1;
    struct popularity popularity;
    ck_assert(popularity_parse(NULL, popularities[_i].text, &popularity, &(struct fault){0}));
    ck_assert(popularity_prepare(&popularity, keys));
    memset(counts, 0, sizeof counts);
    for (int draw = 0; draw < SAMPLES; draw++)
        counts[popularity_sample(&popularity, &random)]++;
    popularity_free(&popularity);

    static double weights[COUNT_OF(counts)];
    double total = 0, deviation = popularities[_i].deviation;
    for (uint64_t key = 0; key < keys; key++) {
        double place = ((double)key + 0.5) / (double)keys - 0.5;
        weights[key] = deviation ? exp(-place * place / (2 * deviation * deviation))
                                 : pow((double)key + 1, -popularities[_i].exponent);
        total += weights[key];
    }
    uint64_t count = 0;
    double share = 0;
    for (uint64_t key = 0; key < keys; key++) {
        count += counts[key];
        share += weights[key] / total;
        if (key < 100 || (key + 1) % (keys / 100) == 0)
            assert_share(count, share);
    }
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("distribution");
    TCase *tests = suite_add_case(suite, "sampling");
    tcase_add_loop_test(tests, sizes_follow_their_formulas, 0, COUNT_OF(sizes));
    tcase_add_loop_test(tests, malformed_distributions_are_refused, 0, COUNT_OF(malformed));
    tcase_add_test(tests, times_take_units);
    tcase_add_loop_test(tests, keys_are_as_popular_as_their_formulas_say, 0,
                        COUNT_OF(popularities));
    return suite;
}
