#include "observe/watch.h"

#include <pthread.h>
#include <stdlib.h>

#include "base/failure.h"
#include "support/suite.h"

static struct clock test_clock;
static struct cache *cache;
static struct watch *watch;
static struct buffer lines;

static void set_up(void)
{
    clock_init(&test_clock, true);
    watch = watch_create();
    struct cache_config config = cache_config_default(&test_clock);
    config.manual_upkeep = true;
    cache = cache_create(&config);
    ck_assert(watch && cache);
    watch_set_cache(watch, cache);
}

static void tear_down(void)
{
    cache_destroy(cache);
    watch_destroy(watch);
    buffer_free(&lines);
}

static uint64_t statistic(enum stat_id id)
{
    struct sample sample = {0};
    watch_collect_stats(watch, &sample);
    return sample.values[id].number;
}

static void log_miss(const char *key)
{
    watch_log_miss(watch, 7, &(struct cache_key){.bytes = key, .length = strlen(key)},
                   CACHE_MISS_ABSENT);
}

static void log_cas(const char *key)
{
    struct cache_store store = {.length = 3, .compare = true, .expires = cache_now(cache) + 60};
    watch_log_store(watch, 7, &(struct cache_key){.bytes = key, .length = strlen(key)}, &store,
                    CACHE_EXISTS, 2);
}

static const char *read_all(struct watcher *watcher)
{
    lines.length = 0;
    while (watcher_read(watcher, &lines))
        continue;
    return failure_text(&lines);
}

/* Counts the events that the lines show or report as skipped. */
static uint64_t count_events(const char *text)
{
    uint64_t events = 0;
    for (; *text; text += strcspn(text, "\n") + 1)
        events += *text == 's' ? strtoull(text + strlen("skipped="), NULL, 10) : 1;
    return events;
}

START_TEST(only_watched_kinds_are_asked_for)
{
    ck_assert_uint_eq(watch_kinds(watch), 0);
    struct watcher *first = watcher_create(watch, WATCH_FETCHES | WATCH_EVICTIONS);
    struct watcher *second = watcher_create(watch, WATCH_FETCHES);
    ck_assert_uint_eq(watch_kinds(watch), WATCH_FETCHES | WATCH_EVICTIONS);
    watcher_destroy(first);
    ck_assert_uint_eq(watch_kinds(watch), WATCH_FETCHES);
    watcher_destroy(second);
    ck_assert_uint_eq(watch_kinds(watch), 0);
    log_miss("from a batch that began before the last watcher left");
    ck_assert_uint_eq(statistic(STAT_LOG_WORKER_WRITTEN), 0);
    ck_assert_uint_eq(statistic(STAT_LOG_WATCHERS), 0);
}

START_TEST(each_watcher_sees_its_kinds_from_its_start_on)
{
    struct watcher *fetches = watcher_create(watch, WATCH_FETCHES);
    log_cas("early");
    struct watcher *stores = watcher_create(watch, WATCH_MUTATIONS);
    log_miss("a\r\n<\xff %");
    log_cas("b");
    ck_assert_str_eq(strstr(read_all(fetches), " gid="),
                     " gid=2 type=item_get key=a%0D%0A%3C%FF%20%25 status=not_found clsid=0 cfd=7 "
                     "size=0\n");
    ck_assert_str_eq(
        strstr(read_all(stores), " gid="),
        " gid=3 type=item_store key=b status=exists cmd=cas ttl=60 clsid=2 cfd=7 size=3\n");
    ck_assert_str_eq(read_all(stores), "");
    watcher_destroy(fetches);
    watcher_destroy(stores);
}

START_TEST(a_slow_watcher_is_told_how_many_of_its_lines_it_lost)
{
    struct watcher *watcher = watcher_create(watch, WATCH_FETCHES);
    for (int event = 0; event < WATCH_RING_EVENTS / 2 + 100; event++) {
        log_miss("a");
        log_cas("b");
    }
    ck_assert_mem_eq(read_all(watcher), "skipped=100\nts=", 15);
    ck_assert_uint_eq(count_events(lines.bytes), WATCH_RING_EVENTS / 2 + 100);
    ck_assert_uint_eq(statistic(STAT_LOG_WORKER_WRITTEN), WATCH_RING_EVENTS + 200);
    ck_assert_uint_eq(statistic(STAT_LOG_WATCHER_SENT), WATCH_RING_EVENTS / 2);
    ck_assert_uint_eq(statistic(STAT_LOG_WATCHER_SKIPPED), 100);
    ck_assert_uint_eq(statistic(STAT_LOG_WATCHERS), 1);
    watcher_destroy(watcher);
}

enum {
    LOGGERS = 3,
    EVENTS_EACH = 30000,
};

static void *log_many(void *finished)
{
    for (int event = 0; event < EVENTS_EACH; event++)
        log_miss("key");
    atomic_fetch_add((_Atomic int *)finished, 1);
    return NULL;
}

START_TEST(every_event_of_many_threads_is_shown_or_counted)
{
    struct watcher *watcher = watcher_create(watch, WATCH_FETCHES);
    pthread_t threads[LOGGERS];
    _Atomic int finished = 0;
    for (int at = 0; at < LOGGERS; at++)
        ck_assert_int_eq(pthread_create(&threads[at], NULL, log_many, &finished), 0);
    uint64_t events = 0;
    while (finished < LOGGERS)
        events += count_events(read_all(watcher));
    for (int at = 0; at < LOGGERS; at++)
        pthread_join(threads[at], NULL);
    ck_assert_uint_eq(events + count_events(read_all(watcher)), LOGGERS * EVENTS_EACH);
    watcher_destroy(watcher);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("watch");
    TCase *tests = suite_add_case(suite, "watch");
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, only_watched_kinds_are_asked_for);
    tcase_add_test(tests, each_watcher_sees_its_kinds_from_its_start_on);
    tcase_add_test(tests, a_slow_watcher_is_told_how_many_of_its_lines_it_lost);
    tcase_add_test(tests, every_event_of_many_threads_is_shown_or_counted);
    return suite;
}
