/* Makes the parts of a cache and connects them. This is the only file that knows them all, so the
 * public calls that take a whole cache are here too, and each just names the part that does the
 * work. */
#include "cache/cache.h"

#include <errno.h>
#include <stdlib.h>

#include "base/failure.h"
#include "cache/config.h"
#include "cache/disk_upkeep.h"
#include "cache/ops/audit.h"
#include "cache/ops/export.h"
#include "cache/ops/handle.h"
#include "cache/ops/import.h"
#include "cache/reclaim/tier.h"
#include "cache/table/item.h"
#include "cache/upkeep.h"
#include "store/disk_state.h"

/* Parts that different threads write start on different cache lines. */
struct cache {
    struct table table;
    uint32_t max_value;
    struct evictor evictor;
    struct allocator allocator;
    struct mover mover;
    _Alignas(CACHE_LINE) struct crawler crawler;
    struct division division;
    _Alignas(CACHE_LINE) struct wakeup upkeep_wakeup;
    struct upkeep *upkeep;
    struct stats stats;
    bool manual_upkeep;
    struct tier *tier; /* NULL without a disk tier, as is the next */
    struct disk_upkeep *disk_upkeep;
};

static void connect_parts(struct cache *cache, const struct cache_config *config)
{
    cache->max_value = config->max_value;
    cache->manual_upkeep = config->manual_upkeep;
    crawler_init(&cache->crawler);
    wakeup_init(&cache->upkeep_wakeup);
    cache->evictor = (struct evictor){.ghosts = &cache->division.ghosts,
                                      .on_eviction = config->on_eviction,
                                      .context = config->context};
    cache->mover = (struct mover){.division = &cache->division,
                                  .crawler = &cache->crawler,
                                  .evictor = &cache->evictor,
                                  .upkeep = &cache->upkeep_wakeup};
    cache->allocator = (struct allocator){.mover = &cache->mover,
                                          .division = &cache->division,
                                          .crawler = &cache->crawler,
                                          .evictor = &cache->evictor,
                                          .upkeep = &cache->upkeep_wakeup,
                                          .never_evict = config->never_evict,
                                          .huge_value_lock = PTHREAD_MUTEX_INITIALIZER};
}

static bool start_upkeep(struct cache *cache, bool with_thread)
{
    struct cache_session *handle = cache_session_create(cache);
    if (!handle)
        return false;
    struct upkeep_parts parts = {.session = &handle->session,
                                 .allocator = &cache->allocator,
                                 .crawler = &cache->crawler,
                                 .mover = &cache->mover,
                                 .wakeup = &cache->upkeep_wakeup};
    cache->upkeep = upkeep_create(&parts, with_thread);
    return cache->upkeep;
}

struct cache *cache_create(const struct cache_config *config)
{
    if (!cache_config_is_valid(config)) {
        errno = EINVAL;
        return NULL;
    }
    struct cache *cache = aligned_alloc(CACHE_LINE, sizeof *cache);
    if (!cache)
        return NULL;
    memset(cache, 0, sizeof *cache);
    connect_parts(cache, config);
    if (table_init(&cache->table, config) &&
        division_init(&cache->division, &cache->table, config) &&
        stats_init(&cache->stats, &cache->table, &cache->mover) &&
        start_upkeep(cache, !config->manual_upkeep))
        return cache;
    cache_destroy(cache);
    errno = ENOMEM;
    return NULL;
}

void cache_destroy(struct cache *cache)
{
    upkeep_destroy(cache->upkeep);
    if (cache->disk_upkeep)
        disk_upkeep_destroy(cache->disk_upkeep);
    if (cache->tier)
        tier_close(cache->tier);
    free(cache->tier);
    for (unsigned at = table_session_count(&cache->table); at--;) {
        session_destroy(cache->table.sessions[at]);
        free(cache->table.sessions[at]); /* its address is also its handle's */
    }
    stats_destroy(&cache->stats);
    division_destroy(&cache->division);
    table_destroy(&cache->table);
    free(cache);
}

struct cache_session *cache_session_create(struct cache *cache)
{
    struct cache_session *handle = aligned_alloc(CACHE_LINE, sizeof *handle);
    if (!handle || !session_init(&handle->session, &cache->table)) {
        free(handle);
        errno = ENOMEM;
        return NULL;
    }
    handle->allocator = &cache->allocator;
    handle->ghosts = &cache->division.ghosts;
    handle->crawler = &cache->crawler;
    handle->upkeep = &cache->upkeep_wakeup;
    handle->tier = cache->tier;
    handle->loads = NULL;
    handle->max_value = cache->max_value;
    /* A touch must work in a full cache, and without eviction there might be no room to add the
     * field. */
    handle->fields = cache->allocator.never_evict ? ITEM_EXPIRES : 0;
    return handle;
}

void cache_tick(struct cache *cache)
{
    table_tick(&cache->table);
}

cache_time cache_now(const struct cache *cache)
{
    return timeline_now(&cache->table.time);
}

void cache_flush(struct cache *cache, cache_time when)
{
    timeline_flush(&cache->table.time, when);
}

void cache_crawl(struct cache *cache)
{
    crawler_request_pass(&cache->crawler);
    wakeup_signal(&cache->upkeep_wakeup);
}

uint64_t cache_limit(const struct cache *cache)
{
    return load_relaxed(&cache->table.budget.limit);
}

uint64_t cache_least_limit(const struct cache *cache)
{
    return MAX_OF(MAX_OF(CACHE_LIMIT_MIN, 2 * (uint64_t)cache->max_value),
                  cache->table.least_limit);
}

bool cache_set_limit(struct cache *cache, uint64_t limit)
{
    if (!cache_limit_is_valid(limit, cache->max_value) || !table_set_limit(&cache->table, limit))
        return false;
    wakeup_signal(&cache->upkeep_wakeup);
    return true;
}

/* One session may count a pin and another its end, so a sum taken meanwhile can be negative. */
uint64_t cache_pinned_bytes(const struct cache *cache)
{
    int64_t bytes = sessions_sum_pinned(&cache->table);
    return (uint64_t)MAX_OF(bytes, 0);
}

void cache_report_evictions(struct cache *cache, bool on)
{
    store_relaxed(&cache->evictor.reporting, on && cache->evictor.on_eviction);
}

bool cache_upkeep(struct cache *cache)
{
    bool more = upkeep_run(cache->upkeep);
    return (cache->disk_upkeep && disk_upkeep_run(cache->disk_upkeep)) || more;
}

void cache_stats(struct cache *cache, struct cache_stats *stats)
{
    stats_read_total(&cache->stats, stats);
}

void cache_class_stats(struct cache *cache, unsigned class_id, struct cache_class_stats *stats)
{
    stats_read_class(&cache->stats, class_id, stats);
}

void cache_stats_reset(struct cache *cache)
{
    stats_restart(&cache->stats);
}

const char *cache_audit(struct cache *cache)
{
    if (cache->disk_upkeep)
        disk_upkeep_pause(cache->disk_upkeep);
    upkeep_pause(cache->upkeep);
    if (cache->tier)
        disk_log_write_all(&cache->tier->log);
    const char *fault = audit_table(&cache->table, &cache->stats);
    upkeep_resume(cache->upkeep);
    if (cache->disk_upkeep)
        disk_upkeep_resume(cache->disk_upkeep);
    return fault;
}

int64_t cache_second_passed(const struct cache *cache)
{
    int64_t ticks = (int64_t)(timeline_ticks(&cache->table.time) % TICKS_PER_SECOND);
    return ticks * (NANOS_PER_SECOND / TICKS_PER_SECOND);
}

struct cache_summary cache_export_begin(struct cache *cache)
{
    upkeep_destroy(cache->upkeep);
    cache->upkeep = NULL;
    table_tick(&cache->table);
    return export_summarize(&cache->table);
}

bool cache_export_sort(struct cache *cache, unsigned threads, uint64_t *positions)
{
    assert(!cache->upkeep);
    return export_sort(&cache->table, threads, positions);
}

void cache_export(const struct cache *cache, uint64_t first, size_t count,
                  cache_record_visitor *visit, void *context)
{
    export_visit(&cache->table, first, count, visit, context);
}

bool cache_export_next_run(const struct cache *cache, struct cache_pin *rest, struct iovec *run)
{
    return export_next_run(&cache->table, rest, run);
}

void cache_import_begin(struct cache *cache, const struct cache_summary *summary)
{
    upkeep_pause(cache->upkeep);
    cache->allocator.importing = true;
    table_tick(&cache->table);
    if (cache->tier)
        store_relaxed(&cache->tier->items_to_import, MIN_OF(summary->items, INT64_MAX));
    import_prepare(&cache->table, summary);
}

void cache_import_end(struct cache *cache, const struct cache_summary *summary, unsigned threads)
{
    import_fill_policies(&cache->table, threads);
    cache->allocator.importing = false;
    if (summary->flush_at != CACHE_NEVER)
        cache_flush(cache, summary->flush_at);
    upkeep_resume(cache->upkeep);
}

bool cache_disk_open(struct cache *cache, const struct cache_disk_config *config,
                     struct buffer *error)
{
    assert(config->path_count && cache->table.slabs.first_stub <= cache->table.slabs.last_small);
    struct tier *tier = aligned_alloc(CACHE_LINE, sizeof *tier);
    if (!tier)
        return FAIL(error, "%s: out of memory", config->paths[0].path);
    *tier = (struct tier){.table = &cache->table,
                          .crawler = &cache->crawler,
                          .evictor = &cache->evictor,
                          .upkeep = &cache->upkeep_wakeup};
    if (!tier_open(tier, config, cache->max_value, error)) {
        free(tier);
        return false;
    }
    upkeep_pause(cache->upkeep);
    cache->tier = cache->evictor.tier = tier;
    cache->table.disk = &tier->log;
    upkeep_resume(cache->upkeep);
    struct cache_session *handle = cache_session_create(cache);
    cache->disk_upkeep = handle ? disk_upkeep_create(tier, &handle->session) : NULL;
    return cache->disk_upkeep || FAIL(error, "%s: out of memory", config->paths[0].path);
}

bool cache_disk_start(struct cache *cache)
{
    return volume_seal(&cache->tier->log.volume, 0) &&
           (cache->manual_upkeep || disk_upkeep_start(cache->disk_upkeep));
}

bool cache_disk_save(struct cache *cache, struct buffer *state)
{
    upkeep_destroy(cache->upkeep);
    disk_upkeep_destroy(cache->disk_upkeep);
    cache->upkeep = NULL;
    cache->disk_upkeep = NULL;
    return disk_state_save(&cache->tier->log, state);
}

bool cache_disk_load(struct cache *cache, const char *state, size_t length)
{
    return disk_state_load(&cache->tier->log, state, length);
}

void cache_disk_tune(struct cache *cache, enum cache_disk_knob knob, uint32_t value)
{
    store_relaxed(&cache->tier->knobs[knob], value);
    wakeup_signal(&cache->tier->cleaner);
}

void cache_disk_stats(struct cache *cache, struct cache_disk_stats *stats)
{
    tier_read_stats(cache->tier, stats);
}

bool cache_disk_segment_stats(struct cache *cache, uint32_t id, struct cache_segment_stats *stats)
{
    return tier_read_segment(cache->tier, id, stats);
}
