#include "observe/space_saving.h"

#include <stdio.h>

#include "base/random.h"
#include "support/suite.h"

enum {
    KEYS = 5000
};

static uint8_t name_of(uint64_t number, char name[static 100])
{
    return (uint8_t)snprintf(name, 100, "%0*u", (int)(number % 64), (unsigned)number);
}

START_TEST(no_key_is_overcounted_or_loses_more_than_one_counters_share)
{
    static struct space_saving summary;
    static double truth[KEYS], counted[KEYS];
    uint64_t random = 1;
    char name[100];
    for (int step = 0; step < 200000; step++) {
        /* Low numbers are popular, and half way through, high ones. */
        uint64_t number =
            random_below(&random, 1 + random_below(&random, 1 + random_below(&random, KEYS)));
        number = step < 100000 ? number : KEYS - 1 - number;
        double weight = (double)(1 + random_below(&random, 100));
        truth[number] += weight;
        space_saving_add(&summary, number, name, name_of(number, name), weight);
    }
    ck_assert_uint_eq(summary.used, SPACE_SAVING_COUNTERS);
    for (unsigned id = 1; id <= summary.used; id++) {
        const struct space_saving_counter *counter = &summary.counters[id];
        ck_assert_uint_eq(counter->key_length, name_of(counter->hash, name));
        ck_assert_mem_eq(space_saving_key(counter), name, counter->key_length);
        ck_assert(counted[counter->hash] == 0);
        ck_assert(id == 1 || summary.weights[id / 2] <= summary.weights[id]);
        counted[counter->hash] = counter->own;
    }
    double bound = summary.total / SPACE_SAVING_COUNTERS;
    ck_assert(truth[0] > bound && truth[KEYS - 1] > bound);
    for (unsigned number = 0; number < KEYS; number++)
        ck_assert(counted[number] <= truth[number] && truth[number] - counted[number] <= bound);
    space_saving_clear(&summary);
    ck_assert(!summary.used && summary.total == 0);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("space_saving");
    TCase *tests = suite_add_case(suite, "summary");
    tcase_add_test(tests, no_key_is_overcounted_or_loses_more_than_one_counters_share);
    return suite;
}
