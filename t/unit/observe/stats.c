/* The tables of statistics, and what `stats` and /metrics make of them. */
#include "observe/stats.h"

#include "base/failure.h"
#include "observe/prometheus.h"
#include "support/suite.h"

static struct options options;
static struct clock test_clock;
static struct cache *cache;
static struct cache_session *session;
static struct stats_registry *stats;
static struct thread_stats threads[2];
static struct buffer text;

static void collect_counters(void *counters, struct sample *sample)
{
    sample_add_thread(sample, counters);
}

static void set_up(void)
{
    options_init(&options);
    clock_init(&test_clock, true);
    options.settings.cache.clock = &test_clock;
    options.settings.cache.manual_upkeep = true;
    cache = cache_create(&options.settings.cache);
    session = cache_session_create(cache);
    stats = stats_registry_create(&options, &test_clock, cache);
    memset(threads, 0, sizeof threads);
    for (size_t at = 0; at < COUNT_OF(threads); at++)
        stats_add_source(stats, (struct stats_source){collect_counters, .context = &threads[at]});
}

static void tear_down(void)
{
    stats_registry_destroy(stats);
    cache_destroy(cache);
    options_free(&options);
    buffer_free(&text);
}

static const char *lines_of(void (*group)(struct stats_registry *stats, struct report *report))
{
    text.length = 0;
    group(stats, &(struct report){.emit = report_emit_line, .context = &text});
    return failure_text(&text);
}

static const char *metrics(void)
{
    text.length = 0;
    prometheus_render(stats, &text);
    return failure_text(&text);
}

static unsigned occurrences(const char *whole, const char *part)
{
    unsigned count = 0;
    for (; (whole = strstr(whole, part)); whole++)
        count++;
    return count;
}

#define ASSERT_ONCE(whole, part) ck_assert_uint_eq(occurrences(whole, part), 1)

static enum cache_result store(uint64_t number, bool compare, uint32_t length)
{
    static const char value[4000];
    struct cache_key key;
    struct cache_stored stored;
    cache_key_init(session, &key, (const char *)&number, sizeof number);
    return cache_store(session, &key,
                       &(struct cache_store){.value = value, .length = length, .compare = compare},
                       &stored);
}

START_TEST(the_counts_of_all_sources_are_summed_in_stats_and_metrics)
{
    thread_stats_add(&threads[0], STAT_BYTES_READ, 40);
    thread_stats_add(&threads[1], STAT_BYTES_READ, 2);
    ASSERT_ONCE(lines_of(stats_general), "STAT bytes_read 42\r\n");
    ASSERT_ONCE(metrics(), "# HELP memcached_read_bytes_total Bytes from clients.\n"
                           "# TYPE memcached_read_bytes_total counter\n"
                           "memcached_read_bytes_total 42\n");
}

START_TEST(a_reset_zeroes_the_rows_that_say_so_and_no_others)
{
    for (uint64_t number = 0; number < 20000; number++) /* more than fit */
        ck_assert_int_eq(store(number, false, 4000), CACHE_OK);
    thread_stats_add(&threads[0], STAT_IDLE_KICKS, 5);
    thread_stats_add(&threads[0], STAT_CURR_CONNECTIONS, 7);
    struct sample before, after;
    stats_sample(stats, &before);
    ck_assert_uint_gt(before.values[STAT_EVICTIONS].number, 0);
    stats_reset(stats);
    stats_sample(stats, &after);
    for (enum stat_id id = 0; id < STAT_COUNT; id++) {
        uint64_t expected = stats_table[id].reset == STAT_KEPT ? before.values[id].number : 0;
        ck_assert_msg(id == STAT_TIME || after.values[id].number == expected, "%s",
                      stats_table[id].name);
    }
    thread_stats_add(&threads[1], STAT_IDLE_KICKS, 1);
    ASSERT_ONCE(lines_of(stats_general), "STAT idle_kicks 1\r\n");
    ASSERT_ONCE(text.bytes, "STAT curr_connections 7\r\n");
}

START_TEST(a_setting_cannot_forge_a_line)
{
    options.socket_path = "/a\nEND";
    ASSERT_ONCE(lines_of(stats_settings), "STAT domain_socket /a%0AEND\r\n");
}

static void collect_address(void *context, struct sample *sample)
{
    (void)context;
    sample_borrow(sample, STAT_ADDRESSES,
                  "/run/a/path/that/is/longer/than/a/sample/holds/\"\n\xff");
}

START_TEST(an_address_cannot_break_out_of_its_label)
{
    stats_add_source(stats, (struct stats_source){.collect = collect_address});
    ASSERT_ONCE(metrics(), "\nnbqcached_listen_info{addresses="
                           "\"/run/a/path/that/is/longer/than/a/sample/holds/%22%0A%FF\"} 1\n");
}

static void collect_tls(void *context, struct sample *sample)
{
    (void)context;
    sample_set(sample, STAT_TIME_SINCE_SERVER_CERT_REFRESH, 0);
}

START_TEST(the_rows_of_a_feature_appear_only_with_its_source)
{
    ck_assert_uint_eq(occurrences(lines_of(stats_general), "ssl_"), 0);
    ck_assert_uint_eq(occurrences(metrics(), "resident"), 0);
    stats_add_source(stats, (struct stats_source){.collect = collect_tls});
    ASSERT_ONCE(
        lines_of(stats_general),
        "STAT ssl_handshake_errors 0\r\nSTAT ssl_proto_errors 0\r\nSTAT ssl_new_sessions 0\r\n"
        "STAT time_since_server_cert_refresh 0\r\n");
}

START_TEST(metrics_count_cas_apart_from_set_and_label_each_class)
{
    ck_assert_int_eq(store(1, false, 1), CACHE_OK);
    ck_assert_int_eq(store(1, true, 1), CACHE_EXISTS);
    ASSERT_ONCE(lines_of(stats_slabs), "STAT 1:cmd_set 2\r\n");
    ASSERT_ONCE(lines_of(stats_items), "STAT items:1:number 1\r\n");
    ASSERT_ONCE(metrics(), "memcached_commands_total{command=\"set\",status=\"hit\"} 1\n");
    ASSERT_ONCE(text.bytes, "{command=\"cas\",slab=\"1\",status=\"badval\"} 1\n");
    ASSERT_ONCE(text.bytes, "{command=\"set\",slab=\"1\",status=\"hit\"} 1\n");
    ASSERT_ONCE(text.bytes, "\nnbqcached_policy_info{policy=\"nbq-clock\"} 1\n");
    ck_assert_uint_eq(occurrences(text.bytes, "slab=\"2\""), 0);
}

static void check_rows(const struct stat_row *rows, size_t count, const char *rendered)
{
    for (const struct stat_row *row = rows; row < rows + count; row++) {
        ck_assert(row->name || row->metric.name);
        for (const struct stat_row *other = rows; row->name && other < row; other++)
            ck_assert_pstr_ne(other->name, row->name);
        if (!row->metric.name || row->only_with)
            continue;
        struct buffer header = {0};
        buffer_printf(&header, "# TYPE %s %s\n", row->metric.name, row->metric.type);
        ASSERT_ONCE(rendered, failure_text(&header));
        buffer_free(&header);
    }
}

START_TEST(no_name_is_declared_twice_and_no_family_is_split)
{
    ck_assert_int_eq(store(1, false, 1), CACHE_OK);
    ck_assert_int_eq(store(2, false, 1000), CACHE_OK);
    check_rows(stats_table + 1, STAT_COUNT - 1, metrics());
    check_rows(stats_table_items.rows, stats_table_items.count, text.bytes);
    check_rows(stats_table_slabs.rows, stats_table_slabs.count, text.bytes);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("stats");
    TCase *tests = suite_add_case(suite, "stats");
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, the_counts_of_all_sources_are_summed_in_stats_and_metrics);
    tcase_add_test(tests, a_reset_zeroes_the_rows_that_say_so_and_no_others);
    tcase_add_test(tests, a_setting_cannot_forge_a_line);
    tcase_add_test(tests, an_address_cannot_break_out_of_its_label);
    tcase_add_test(tests, the_rows_of_a_feature_appear_only_with_its_source);
    tcase_add_test(tests, metrics_count_cas_apart_from_set_and_label_each_class);
    tcase_add_test(tests, no_name_is_declared_twice_and_no_family_is_split);
    return suite;
}
