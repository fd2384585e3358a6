/* Traffic in simulated time. Key 0 is the hot one, and no other key comes twice. */
#include "observe/hot_keys.h"

#include "support/suite.h"

enum {
    WORKERS_MAX = 64
};

static struct clock test_clock;
static struct hot_keys *hot;
static struct test_worker {
    struct hot_sampler *sampler;
    int64_t gaps[HOT_MEASURES];
} workers[WORKERS_MAX];
static uint64_t cold_keys, samples;

static void set_up(void)
{
    clock_init(&test_clock, true);
    hot = hot_keys_create(&test_clock);
    for (unsigned at = 0; at < WORKERS_MAX; at++)
        workers[at] = (struct test_worker){.sampler = hot_keys_add_sampler(hot, at + 1)};
}

static void tear_down(void)
{
    hot_keys_destroy(hot);
}

static void pass_seconds(int seconds)
{
    clock_advance(&test_clock, seconds * NANOS_PER_SECOND);
    for (unsigned at = 0; at < WORKERS_MAX; at++) {
        hot_sampler_tick(workers[at].sampler);
        memset(workers[at].gaps, 0, sizeof workers[at].gaps);
    }
}

static void request(unsigned worker, bool is_hot, int64_t bytes)
{
    uint64_t number = is_hot ? 0 : ++cold_keys;
    struct cache_key key = {
        .bytes = (const char *)&number, .length = sizeof number, .hash = number};
    for (enum hot_measure measure = 0; measure < HOT_MEASURES; measure++) {
        int64_t *gap = &workers[worker].gaps[measure];
        *gap -= measure == HOT_BYTES ? bytes : 1;
        samples += *gap < 0;
        if (*gap < 0)
            *gap = hot_sampler_take(workers[worker].sampler, measure, &key, -*gap);
    }
}

/* The hot key's share, or 0 if it is not listed. */
static double hot_share(enum hot_measure measure, double *total_rate)
{
    struct hot_list list;
    ck_assert(hot_keys_list(hot, measure, &list));
    double share = list.count && list.keys[0].hash == 0 ? list.keys[0].amount / list.total : 0;
    *total_rate = list.total / list.seconds;
    hot_list_free(&list);
    return share;
}

static const struct {
    unsigned workers, per_second, seconds;
} loads[] = {{1, 2, 50},      {64, 2, 50},    {1, 1000, 200}, {64, 2000, 100},
             {1, 1000000, 1}, {4, 300000, 2}, {1, 10000, 125}};

START_TEST(every_hundredth_request_is_found_at_any_rate)
{
    unsigned sent = 0;
    for (unsigned second = 0; second < loads[_i].seconds; second++, pass_seconds(1)) {
        for (unsigned at = 0; at < loads[_i].per_second; at++, sent++)
            request(sent / 7 % loads[_i].workers, sent % 100 == 99, 50);
    }
    double rate;
    ck_assert_double_eq_tol(hot_share(HOT_REQUESTS, &rate), 0.01, 0.005);
    ck_assert_double_eq_tol(rate / loads[_i].per_second, 1, 0.1);
    ck_assert_double_eq_tol(hot_share(HOT_BYTES, &rate), 0.01, 0.005);
    ck_assert_double_eq_tol(rate / loads[_i].per_second, 50, 5);
}

START_TEST(a_large_value_is_found_by_its_bytes_from_one_request)
{
    for (unsigned at = 0; at < 1000000; at++)
        request(0, at == 900000, at == 900000 ? 500000 : 50);
    double rate;
    ck_assert_double_eq_tol(hot_share(HOT_BYTES, &rate), 0.01, 0.003);
    ck_assert(hot_share(HOT_REQUESTS, &rate) == 0);
}

START_TEST(a_trickle_after_a_flood_is_counted_exactly)
{
    for (unsigned at = 0; at < 500000; at++)
        request(0, false, 50);
    for (unsigned second = 0; second < 90; second++, pass_seconds(1)) {
        request(0, true, 50);
        request(0, false, 50);
    }
    double rate;
    ck_assert(hot_share(HOT_REQUESTS, &rate) == 0.5 && rate == 2);
}

START_TEST(steady_traffic_takes_a_few_thousand_samples_a_period)
{
    for (unsigned second = 0; second < 2 * HOT_PERIOD_SECONDS; second++, pass_seconds(1)) {
        samples = second == HOT_PERIOD_SECONDS ? 0 : samples;
        for (unsigned at = 0; at < 20000; at++)
            request(0, false, 50);
    }
    ck_assert_uint_gt(samples / HOT_MEASURES, 3000);
    ck_assert_uint_lt(samples / HOT_MEASURES, 5500);
}

START_TEST(a_key_stays_for_a_minute_and_goes_without_further_traffic)
{
    double rate;
    pass_seconds(HOT_PERIOD_SECONDS - 1);
    request(0, true, 50);
    clock_advance(&test_clock, 60 * NANOS_PER_SECOND);
    ck_assert(hot_share(HOT_REQUESTS, &rate) == 1);
    clock_advance(&test_clock, NANOS_PER_SECOND);
    ck_assert(hot_share(HOT_REQUESTS, &rate) == 0 && rate == 0);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("hot_keys");
    TCase *tests = suite_add_case(suite, "sampling");
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_loop_test(tests, every_hundredth_request_is_found_at_any_rate, 0, COUNT_OF(loads));
    tcase_add_test(tests, a_large_value_is_found_by_its_bytes_from_one_request);
    tcase_add_test(tests, a_trickle_after_a_flood_is_counted_exactly);
    tcase_add_test(tests, steady_traffic_takes_a_few_thousand_samples_a_period);
    tcase_add_test(tests, a_key_stays_for_a_minute_and_goes_without_further_traffic);
    return suite;
}
