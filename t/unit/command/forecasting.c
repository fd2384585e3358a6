/* The forecast beside real caches that get the same requests. */
#include <math.h>
#include <pthread.h>

#include "base/random.h"
#include "observe/forecast_report.h"
#include "support/suite.h"
#include "unit/command/rig.h"

enum {
    MEGABYTE = 1 << 20,
    WORK_EVERY = 256,
};

static struct rig rig;
static struct rig_connection connection;
static uint64_t requests;

static void open_with(unsigned megabytes, const char *policy, double factor)
{
    rig_init(&rig);
    struct cache_config *config = &rig.options.settings.cache;
    config->limit = (uint64_t)megabytes * MEGABYTE;
    config->policy = policy_find(policy);
    config->growth_factor = factor;
    rig_open(&rig);
    connection = rig_connect(&rig, false);
    requests = 0;
}

static void setup(void)
{
    open_with(32, "nbq-clock", 2);
}

static void teardown(void)
{
    rig_disconnect(&connection);
    rig_close(&rig);
}

static void work(void)
{
    cache_upkeep(rig.cache);
    if (stats_forecaster(rig.admin.stats))
        forecast_work(stats_forecaster(rig.admin.stats));
}

/* Sends a line, and a value if `length` is not negative. Returns whether a value came back. */
static bool ask(const char *command, uint64_t key, const char *rest, int length)
{
    static const char value[100000];
    buffer_printf(&connection.held, "%s key:%016zx%s\r\n", command, (size_t)key, rest);
    if (length >= 0) {
        buffer_append(&connection.held, value, (size_t)length);
        buffer_append_text(&connection.held, "\r\n");
    }
    connection.replies.length = 0;
    rig_run(&rig, &connection, 1);
    if (++requests % WORK_EVERY == 0)
        work();
    return connection.replies.bytes[0] == 'V';
}

static void set(uint64_t key, int length, int ttl)
{
    char rest[32];
    snprintf(rest, sizeof rest, " 0 %d %d", ttl, length);
    ask("set", key, rest, length);
}

static void look_aside(uint64_t key, int length, int ttl)
{
    if (!ask("get", key, "", -1))
        set(key, length, ttl);
}

static struct forecast_report report(void)
{
    struct forecast_report forecast;
    work();
    stats_sample_forecast(rig.admin.stats, &forecast);
    return forecast;
}

static void expect_misses(uint64_t misses)
{
    struct forecast_report forecast = report();
    ck_assert_uint_eq(forecast.misses, misses);
    for (unsigned at = 0; at < SHADOWS; at++)
        ck_assert_uint_eq(forecast.counts.misses[at] + forecast.counts.unanswered, misses);
}

static void pass_seconds(int64_t seconds)
{
    clock_advance(&rig.clock, seconds * NANOS_PER_SECOND);
    work();
}

static void read_hundred(int ttl)
{
    for (uint64_t key = 0; key < 100; key++)
        look_aside(key, (int)key * 50, ttl);
}

START_TEST(where_all_fits_every_shadow_misses_as_the_cache_does)
{
    teardown();
    open_with(32, policy_types[_i]->name, 2);
    read_hundred(10);
    read_hundred(10);
    expect_misses(100);
    ask("delete", 1, "", -1);
    ask("touch", 2, " 100", -1);
    read_hundred(10);
    expect_misses(101);
    pass_seconds(11);
    read_hundred(0);
    expect_misses(200); /* all but the one that was touched */
    const char flushes[] = "flush_all\r\nflush_all 5\r\n";
    rig_send(&rig, &connection, flushes, strlen(flushes));
    read_hundred(0);
    read_hundred(0);
    expect_misses(300);
    pass_seconds(6);
    read_hundred(0);
    expect_misses(400);
    ask("get", 1000, "", -1);
    pass_seconds(10);
    expect_misses(401);
    stats_reset(rig.admin.stats);
    read_hundred(0);
    expect_misses(0);
}
END_TEST

/* 6,000 items of 9 KB fill the cache nearly twice. If the store that answers a real miss were a
 * write, it would renew their expiry time in the large shadows too. */
START_TEST(a_refill_is_no_write_to_a_shadow_that_had_the_item)
{
    for (unsigned pass = 0; pass < 3; pass++) {
        for (uint64_t key = 0; key < 6000; key++)
            look_aside(key, 9000, 10);
        pass_seconds(6);
    }
    struct forecast_report forecast = report();
    ck_assert_double_eq_tol(forecast_report_miss_ratio(&forecast, SHADOW_MEMORY_100), 1, 0.01);
    ck_assert_double_eq_tol(forecast_report_miss_ratio(&forecast, SHADOW_MEMORY_400), 2 / 3.0,
                            0.02);
}
END_TEST

static struct forecast_report play_mixed_traffic(void)
{
    uint64_t random = 1;
    for (unsigned at = 0; at < 150000; at++) {
        uint64_t key =
            (uint64_t)(pow((double)random_below(&random, 1 << 20) / (1 << 20), 4) * 30000);
        uint64_t shape = key;
        int length = 150 << random_below(&shape, 8), ttl = key % 4 ? 0 : 5;
        length += (int)random_below(&shape, (uint64_t)length);
        if (at % 50)
            look_aside(key, length, ttl);
        else
            ask("delete", key, "", -1);
        if (at % 10000 == 0)
            pass_seconds(1);
    }
    return report();
}

START_TEST(it_comes_near_to_real_caches_with_those_settings)
{
    teardown();
    open_with(64, "nbq-clock", 2);
    struct forecast_report forecast = play_mixed_traffic();
    ck_assert(forecast.counts.thinned);
    const enum shadow_id tried[] = {SHADOW_MEMORY_25, SHADOW_MEMORY_200, SHADOW_OTHER_POLICY};
    for (size_t at = 0; at < COUNT_OF(tried); at++) {
        teardown();
        open_with(64 * shadows_memory_percent(tried[at]) / 100,
                  tried[at] == SHADOW_OTHER_POLICY ? "nbq-adaptive" : "nbq-clock", 2);
        play_mixed_traffic();
        double misses = (double)rig_statistic(&rig, STAT_GET_MISSES);
        ck_assert_double_eq_tol(forecast_report_miss_ratio(&forecast, tried[at]),
                                misses / (double)forecast.reads, 0.015);
    }
}
END_TEST

/* Zipf's law over 200,000 keys, with log-normal sizes around 2 KB, half of which expire. */
static void play_many_keys(void)
{
    uint64_t random = 1;
    for (unsigned at = 0; at < 500000; at++) {
        double draw = (double)random_below(&random, 1 << 30) / (1 << 30);
        uint64_t key = (uint64_t)pow(1 + 0.841 * draw, 20), shape = key;
        double normal = -6;
        for (unsigned term = 0; term < 12; term++)
            normal += (double)random_below(&shape, 1000) / 1000;
        look_aside(key, (int)fmin(2000 * exp(1.1 * normal), 100000), key % 2 ? 0 : 3);
        /* A sample that is dropped makes it thin, as its limit on processor time would. */
        if (stats_forecaster(rig.admin.stats) && at % 10000 == 0 && at >= 30000 && at <= 50000)
            forecast_ring(stats_forecaster(rig.admin.stats))->dropped++;
        if (at % 100000 == 0)
            pass_seconds(1);
    }
}

START_TEST(it_stays_near_while_its_sample_is_thinned_again_and_again)
{
    teardown();
    open_with(64, "nbq-clock", 2);
    play_many_keys();
    struct forecast_report forecast = report();
    teardown();
    open_with(16, "nbq-clock", 2);
    play_many_keys();
    double misses = (double)rig_statistic(&rig, STAT_GET_MISSES);
    ck_assert_double_eq_tol(forecast_report_miss_ratio(&forecast, SHADOW_MEMORY_25),
                            misses / (double)forecast.reads, 0.015);
}
END_TEST

START_TEST(overload_drops_samples_and_says_so)
{
    struct forecast_ring *ring = forecast_ring(stats_forecaster(rig.admin.stats));
    for (uint64_t key = 1; key <= (uint64_t)2 * FORECAST_RING_SIZE; key++)
        forecast_ring_put(ring, key * 0x9e3779b97f4a7c15, SAMPLED_HIT, 100, CACHE_NEVER, 2);
    struct forecast_report forecast = report();
    ck_assert_uint_eq(forecast.counts.dropped_requests, FORECAST_RING_SIZE);
    ck_assert_uint_gt(load_relaxed(&ring->levels[forecast_stratum(100)]), 0);
    char advice[FORECAST_ADVICE_MAX];
    forecast_report_advice(&forecast, advice);
    ck_assert_ptr_nonnull(strstr(advice, "overload dropped 50% of the samples"));
}
END_TEST

/* As after a start with -e: 20 MB that the shadows did not see come are read. */
START_TEST(hits_on_loaded_items_are_no_reason_to_shrink)
{
    struct forecast_ring *ring = forecast_ring(stats_forecaster(rig.admin.stats));
    for (uint64_t key = 1; key <= 2000; key++)
        forecast_ring_put(ring, key * 0x9e3779b97f4a7c15, SAMPLED_HIT, 10000, CACHE_NEVER, 2);
    struct forecast_report forecast = report();
    char advice[FORECAST_ADVICE_MAX];
    forecast_report_advice(&forecast, advice);
    ck_assert_str_eq(advice, "it is too early to tell whether less memory would do");
    stats_reset(rig.admin.stats);
    ck_assert_uint_eq(report().counts.unseen_hits, 0);
}
END_TEST

static const struct {
    uint64_t misses[SHADOWS], sampled_reads;
    const char *advice;
} advised[] = {
    {{400, 300, 200, 100, 50, 200, 100}, 999, "the sample is too small to tell"},
    {{400, 300, 200, 100, 50, 180, 172}, 5000, "-f 1.08 would cut misses by 14%"},
    {{400, 300, 200, 100, 50, 150, 172}, 5000, "--policy nbq-adaptive would cut misses by 25%"},
    {{400, 300, 200, 100, 50, 199, 195}, 5000, "twice the memory would cut misses by 50%"},
    {{400, 300, 200, 200, 50, 200, 200}, 5000, "four times the memory would cut misses by 75%"},
    {{400, 200, 200, 200, 200, 200, 200}, 5000, "half the memory would miss no more"},
    {{200, 200, 200, 200, 200, 200, 200}, 5000, "a quarter of the memory would miss no more"},
    {{400, 300, 200, 200, 200, 200, 200},
     5000,
     "these settings suit the traffic: none of the others would cut misses by 5%"},
};

START_TEST(advice_names_the_cheapest_gain)
{
    struct forecast_report forecast = {.other_policy = policy_find("nbq-adaptive"),
                                       .reads = 5000,
                                       .misses = 200,
                                       .counts.sampled_reads = advised[_i].sampled_reads};
    memcpy(forecast.counts.misses, advised[_i].misses, sizeof forecast.counts.misses);
    char advice[FORECAST_ADVICE_MAX];
    forecast_report_advice(&forecast, advice);
    ck_assert_str_eq(advice, advised[_i].advice);
}
END_TEST

enum {
    WRITERS = 4,
    PUTS = 50000,
};

static struct forecast_ring shared_ring;
static _Atomic unsigned writers_begun, writers_done;

static void *put_many(void *unused)
{
    uint32_t writer = writers_begun++;
    for (uint32_t at = 1; at <= PUTS; at++)
        forecast_ring_put(&shared_ring, writer, SAMPLED_HIT, at, at + writer, at);
    writers_done++;
    return unused;
}

START_TEST(the_ring_keeps_each_workers_order_and_counts_what_it_drops)
{
    forecast_ring_init(&shared_ring);
    pthread_t threads[WRITERS];
    for (size_t at = 0; at < WRITERS; at++)
        ck_assert_int_eq(pthread_create(&threads[at], NULL, put_many, NULL), 0);
    uint32_t last[WRITERS] = {0}, taken = 0;
    bool whole = true;
    for (bool done = false; !done;) {
        done = writers_done == WRITERS;
        for (const struct sampled_request *next; (next = forecast_ring_peek(&shared_ring));
             taken++) {
            whole &= next->size > last[next->fingerprint] && next->now == next->size &&
                     next->expires == next->size + next->fingerprint;
            last[next->fingerprint] = next->size;
            forecast_ring_pop(&shared_ring);
        }
    }
    for (size_t at = 0; at < WRITERS; at++)
        pthread_join(threads[at], NULL);
    ck_assert(whole);
    ck_assert_uint_eq(taken + shared_ring.dropped, (uint64_t)WRITERS * PUTS);
}
END_TEST

Suite *test_suite(void)
{
    int policies = 0;
    while (policy_types[policies])
        policies++;
    Suite *suite = suite_create("forecast");
    TCase *tests = tcase_create("forecast");
    tcase_add_checked_fixture(tests, setup, teardown);
    tcase_set_timeout(tests, 300);
    tcase_add_loop_test(tests, where_all_fits_every_shadow_misses_as_the_cache_does, 0, policies);
    tcase_add_test(tests, a_refill_is_no_write_to_a_shadow_that_had_the_item);
    tcase_add_test(tests, it_comes_near_to_real_caches_with_those_settings);
    tcase_add_test(tests, it_stays_near_while_its_sample_is_thinned_again_and_again);
    tcase_add_test(tests, overload_drops_samples_and_says_so);
    tcase_add_test(tests, hits_on_loaded_items_are_no_reason_to_shrink);
    tcase_add_loop_test(tests, advice_names_the_cheapest_gain, 0, COUNT_OF(advised));
    tcase_add_test(tests, the_ring_keeps_each_workers_order_and_counts_what_it_drops);
    suite_add_tcase(suite, tests);
    return suite;
}
