#include "observe/stats.h"

#include <assert.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/utsname.h>

#include "observe/disk_stats.h"
#include "observe/stats_settings.h"
#include "protocol/request.h"

struct stats_registry {
    const struct options *options;
    const struct clock *clock;
    struct cache *cache;
    struct hot_keys *hot_keys;
    struct prefixes *prefixes;
    struct forecast *forecast; /* NULL if it is off */
    int64_t started;           /* Unix time */
    struct utsname machine;
    struct stats_source sources[STATS_SOURCES_MAX];
    size_t source_count;

    pthread_mutex_t lock;          /* guards at_reset; nothing is called under it */
    uint64_t at_reset[STAT_COUNT]; /* is subtracted from the STAT_ZEROED rows; 0 for the others */
};

struct stats_registry *stats_registry_create(const struct options *options,
                                             const struct clock *clock, struct cache *cache)
{
    struct stats_registry *stats = malloc(sizeof *stats);
    if (!stats)
        return NULL;
    const struct settings *settings = &options->settings;
    char delimiter = settings->prefix_delimiter;
    *stats = (struct stats_registry){
        .options = options,
        .clock = clock,
        .cache = cache,
        .hot_keys = hot_keys_create(clock),
        .prefixes = prefixes_create(delimiter ? delimiter : PREFIX_DELIMITER_DEFAULT,
                                    delimiter && !settings->dump_disabled),
        .started = clock_unix(clock),
        .lock = PTHREAD_MUTEX_INITIALIZER,
    };
    uname(&stats->machine);
    bool forecasts = !forecast_why_off(settings);
    if (forecasts)
        stats->forecast = forecast_create(cache, &settings->cache);
    if (stats->hot_keys && stats->prefixes && (stats->forecast || !forecasts))
        return stats;
    stats_registry_destroy(stats);
    return NULL;
}

void stats_registry_destroy(struct stats_registry *stats)
{
    if (stats->forecast)
        forecast_destroy(stats->forecast);
    if (stats->hot_keys)
        hot_keys_destroy(stats->hot_keys);
    if (stats->prefixes)
        prefixes_destroy(stats->prefixes);
    free(stats);
}

struct hot_keys *stats_hot_keys(struct stats_registry *stats)
{
    return stats->hot_keys;
}

struct prefixes *stats_prefixes(struct stats_registry *stats)
{
    return stats->prefixes;
}

struct forecast *stats_forecaster(struct stats_registry *stats)
{
    return stats->forecast;
}

void stats_add_source(struct stats_registry *stats, struct stats_source source)
{
    assert(source.collect && stats->source_count < STATS_SOURCES_MAX);
    stats->sources[stats->source_count++] = source;
}

/* cmd_set includes cas commands, but memcached_exporter shows those apart. The counters are not
 * read at one instant, so there may seem to be more cas commands than stores. */
static uint64_t plain_sets(const uint64_t *counters)
{
    uint64_t cas =
        counters[CACHE_CAS_HITS] + counters[CACHE_CAS_MISSES] + counters[CACHE_CAS_BADVAL];
    return counters[CACHE_CMD_SET] - MIN_OF(counters[CACHE_CMD_SET], cas);
}

static uint64_t bytes_in_pages(const struct cache_stats *cache)
{
    return cache->total.pages * cache->page_size;
}

static void collect_cache(const struct stats_registry *stats, struct sample *sample)
{
    struct cache_stats *cache = &sample->cache;
    cache_stats(stats->cache, cache);
    for (enum stat_id id = 0; id < STAT_COUNT; id++) {
        if (stats_table[id].field.size)
            sample_set(sample, id, stats_table_read(&stats_table[id], cache));
    }
    const uint64_t *counters = cache->total.counters;
    const struct policy_stats *policy = &cache->total.policy;
    sample_set(sample, STAT_CMD_GET, counters[CACHE_GET_HITS] + counters[CACHE_GET_MISSES]);
    sample_set(sample, STAT_CMD_TOUCH, counters[CACHE_TOUCH_HITS] + counters[CACHE_TOUCH_MISSES]);
    sample_set(sample, STAT_PLAIN_SETS, plain_sets(counters));
    sample_set(sample, STAT_HASH_POWER_LEVEL, 63 - __builtin_clzll(cache->index_slots | 1));
    sample_set(sample, STAT_TOTAL_MALLOCED, bytes_in_pages(cache));
    sample_printf(sample, STAT_SLAB_REASSIGN_LAST_BUSY_STATUS, "%s",
                  counters[CACHE_REASSIGN_BUSY_ITEMS] ? "busy_active" : "none");
    sample_printf(sample, STAT_POLICY_STEPS_PER_VICTIM, "%.2f",
                  policy->victims ? (double)policy->steps / (double)policy->victims : 0);
}

static void collect_identity(const struct stats_registry *stats, struct sample *sample)
{
    const struct settings *settings = &stats->options->settings;
    sample_set(sample, STAT_UP, 1);
    sample_set(sample, STAT_CRAWLER_ENABLED, 1);
    sample_set(sample, STAT_UPTIME, clock_elapsed(stats->clock) / NANOS_PER_SECOND);
    sample_set(sample, STAT_TIME, clock_unix(stats->clock));
    sample_set(sample, STAT_PROCESS_START_TIME, stats->started);
    sample_set(sample, STAT_POINTER_SIZE, 8 * sizeof(void *));
    sample_set(sample, STAT_MAX_CONNECTIONS, settings->max_connections);
    sample_set(sample, STAT_THREADS, settings->threads);
    sample_printf(sample, STAT_VERSION, "%s", PROTOCOL_LEVEL);
    sample_printf(sample, STAT_NBQCACHED_VERSION, "%s", PACKAGE_VERSION);
    sample_borrow(sample, STAT_HOST_NAME, stats->machine.nodename);
    sample_printf(sample, STAT_POLICY, "%s", settings->cache.policy->name);
}

/* Takes the values as the sources have them, without regard to `stats reset`. */
static void collect(const struct stats_registry *stats, struct sample *sample)
{
    *sample = (struct sample){0};
    collect_identity(stats, sample);
    collect_cache(stats, sample);
    sample_set(sample, STAT_DETAIL_DROPPED, prefixes_dropped(stats->prefixes));
    if (stats->options->settings.cache.disk.path_count)
        disk_stats_collect(stats->cache, sample);
    for (size_t at = 0; at < stats->source_count; at++)
        stats->sources[at].collect(stats->sources[at].context, sample);
    sample_set(sample, STAT_MALLOC_FAILS,
               sample->values[STAT_RESPONSE_OBJ_OOM].number +
                   sample->values[STAT_READ_BUF_OOM].number);
}

void stats_sample(struct stats_registry *stats, struct sample *sample)
{
    /* If the counts were read first, a reset in between could record higher ones, and the
     * subtraction would wrap around. */
    uint64_t at_reset[STAT_COUNT];
    pthread_mutex_lock(&stats->lock);
    memcpy(at_reset, stats->at_reset, sizeof at_reset);
    pthread_mutex_unlock(&stats->lock);
    collect(stats, sample);
    for (enum stat_id id = 0; id < STAT_COUNT; id++)
        sample->values[id].number -= at_reset[id];
}

void stats_sample_class(struct stats_registry *stats, unsigned class_id, struct class_sample *class)
{
    assert(class_id > 0 && class_id < CACHE_CLASSES_MAX);
    struct cache_class_stats *cache = &class->cache;
    cache_class_stats(stats->cache, class_id, cache);
    class->used_chunks = cache->chunks - MIN_OF(cache->chunks, cache->free_chunks);
    class->plain_sets = plain_sets(cache->counters);
}

void stats_reset(struct stats_registry *stats)
{
    struct sample sample;
    cache_stats_reset(stats->cache);
    if (stats->forecast)
        forecast_reset(stats->forecast);
    prefixes_clear(stats->prefixes);
    collect(stats, &sample);
    pthread_mutex_lock(&stats->lock);
    for (enum stat_id id = 0; id < STAT_COUNT; id++) {
        if (stats_table[id].reset == STAT_ZEROED)
            stats->at_reset[id] = sample.values[id].number;
    }
    pthread_mutex_unlock(&stats->lock);
}

void stats_general(struct stats_registry *stats, struct report *report)
{
    struct sample sample;
    stats_sample(stats, &sample);
    for (enum stat_id id = 0; id < STAT_COUNT; id++) {
        char digits[SAMPLE_TEXT_MAX];
        const char *value = sample_text(&sample, id, digits);
        if (value && stats_table[id].name)
            report_text(report, stats_table[id].name, value);
    }
}

void stats_settings(struct stats_registry *stats, struct report *report)
{
    struct sample sample;
    collect(stats, &sample);
    stats_settings_report(stats->options, &sample, report);
    report_text(report, "detail_enabled", prefixes_enabled(stats->prefixes) ? "yes" : "no");
}

void stats_segments(struct stats_registry *stats, struct report *report)
{
    if (stats->options->settings.cache.disk.path_count)
        disk_stats_report_segments(stats->cache, report);
}

void stats_conns(struct stats_registry *stats, struct report *report)
{
    for (size_t at = 0; at < stats->source_count; at++) {
        const struct stats_source *source = &stats->sources[at];
        if (source->list_connections)
            source->list_connections(source->context, report);
    }
}

/* Returns how many of the classes it has listed. */
static unsigned report_classes(struct stats_registry *stats, const struct class_table *table,
                               unsigned classes, struct report *report)
{
    unsigned listed = 0;
    for (unsigned id = 1; id <= classes; id++) {
        struct class_sample class;
        stats_sample_class(stats, id, &class);
        if (!table->lists(&class))
            continue;
        listed++;
        report_section(report, table->prefix, id);
        for (const struct stat_row *row = table->rows; row < table->rows + table->count; row++) {
            if (row->name)
                report_number(report, row->name, stats_table_read(row, &class));
        }
    }
    report->prefix[0] = '\0';
    return listed;
}

void stats_items(struct stats_registry *stats, struct report *report)
{
    struct cache_stats cache;
    cache_stats(stats->cache, &cache);
    report_classes(stats, &stats_table_items, cache.classes, report);
}

void stats_slabs(struct stats_registry *stats, struct report *report)
{
    struct cache_stats cache;
    cache_stats(stats->cache, &cache);
    unsigned active = report_classes(stats, &stats_table_slabs, cache.classes, report);
    report_number(report, "active_slabs", active);
    report_number(report, "total_malloced", bytes_in_pages(&cache));
}

void stats_sample_forecast(struct stats_registry *stats, struct forecast_report *forecast)
{
    const struct settings *settings = &stats->options->settings;
    *forecast =
        (struct forecast_report){.off = forecast_why_off(settings),
                                 .other_policy = shadows_other_policy(settings->cache.policy)};
    if (!stats->forecast)
        return;
    forecast_read(stats->forecast, &forecast->counts);
    struct cache_stats cache;
    cache_stats(stats->cache, &cache);
    const uint64_t *counters = cache.total.counters;
    forecast->misses = counters[CACHE_GET_MISSES] + counters[CACHE_TOUCH_MISSES];
    forecast->reads = forecast->misses + counters[CACHE_GET_HITS] + counters[CACHE_TOUCH_HITS];
}

void stats_forecast(struct stats_registry *stats, struct report *report)
{
    struct forecast_report forecast;
    stats_sample_forecast(stats, &forecast);
    forecast_report_stats(&forecast, report);
}
