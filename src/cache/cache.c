#include <errno.h>
#include <stdlib.h>

#include "base/random.h"
#include "cache/reclaim/reclaim.h"

enum {
    FIRST_TICK = (CACHE_PAST + 1) * TICKS_PER_SECOND,
};

/* More cannot be named by 32-bit nodes, even in chunks of a kilobyte. */
#define LIMIT_MAX (UINT64_C(1) << 41)

struct cache_config cache_config_default(const struct clock *clock)
{
    return (struct cache_config){.limit = 64 << 20,
                                 .max_value = 1 << 20,
                                 .growth_factor = 2,
                                 .policy = policy_types[0],
                                 .clock_max = UINT8_MAX,
                                 .threads = 1,
                                 .seed = random_seed(),
                                 .clock = clock};
}

static bool limit_is_valid(const struct cache_config *config, uint64_t limit)
{
    return limit >= CACHE_LIMIT_MIN && limit <= LIMIT_MAX && limit / 2 >= config->max_value;
}

static bool config_is_valid(const struct cache_config *config)
{
    return limit_is_valid(config, config->limit) && config->max_value <= CACHE_VALUE_MAX &&
           config->growth_factor > 1 && config->policy && config->clock && config->threads &&
           config->clock_max >= 1 && config->clock_max <= UINT8_MAX;
}

/* A value that is being replaced may overdraw the limit by its own size. */
static uint64_t capacity_for(uint64_t limit)
{
    return limit * 2;
}

static bool create_tables(struct cache *cache, uint64_t highest_limit)
{
    const struct cache_config *config = &cache->config;
    if (!pool_init(&cache->pool, &cache->budget, capacity_for(highest_limit),
                   config->policy->node_size))
        return false;
    if (index_init(&cache->index, &cache->pool, config->expected_items, config->seed))
        return true;
    pool_destroy(&cache->pool);
    return false;
}

/* Address space is free, unless the system limits it: then the limit just cannot be raised. */
static bool reserve_memory(struct cache *cache)
{
    uint64_t limit = cache->config.limit;
    uint64_t machine = region_machine_memory();
    uint64_t highest =
        cache->config.fixed_limit ? limit : MAX_OF(limit, MIN_OF(machine, LIMIT_MAX));
    for (;; highest = MAX_OF(highest / 4, limit)) {
        store_relaxed(&cache->budget.used, engine_overhead(cache, limit));
        if (create_tables(cache, highest))
            return true;
        if (highest == limit)
            return false;
    }
}

struct cache *cache_create(const struct cache_config *config)
{
    if (!config_is_valid(config)) {
        errno = EINVAL;
        return NULL;
    }
    struct cache *cache = aligned_alloc(CACHE_LINE, sizeof *cache);
    if (!cache)
        return NULL;
    memset(cache, 0, sizeof *cache);
    cache->config = *config;
    cache->next_cas = 1;
    pthread_mutex_init(&cache->upkeep.working, NULL);
    pthread_mutex_init(&cache->large_store, NULL);
    pthread_mutex_init(&cache->accounts_lock, NULL);
    store_relaxed(&cache->budget.limit, config->limit);
    expiry_init(&cache->crawler);
    cache_tick(cache);

    if (reserve_memory(cache) && slabs_init(&cache->slabs, &cache->pool, config) &&
        (cache->baseline = stats_baseline_create(cache->slabs.chained)) && upkeep_start(cache))
        return cache;
    cache_destroy(cache);
    errno = ENOMEM;
    return NULL;
}

void cache_destroy(struct cache *cache)
{
    upkeep_stop(cache);
    for (unsigned at = engine_session_count(cache); at--;)
        free(cache->sessions[at]);
    free(cache->baseline);
    slabs_destroy(&cache->slabs);
    index_destroy(&cache->index);
    pool_destroy(&cache->pool);
    free(cache);
}

/* Needs the time lock. Every CAS number given out so far, or waiting in a block, is now too low. */
static void flush_now(struct cache *cache)
{
    cache->flush_waiting = false;
    atomic_store(&cache->flush_cas, ++cache->next_cas);
    expiry_note_flush(cache);
}

void cache_tick(struct cache *cache)
{
    uint64_t ticks =
        FIRST_TICK + clock_elapsed(cache->config.clock) / (NANOS_PER_SECOND >> TICK_SHIFT);
    /* Acquire and release: whoever sees a time sees the flush that was due by then. */
    if (likely(ticks <= atomic_load_explicit(&cache->ticks, memory_order_acquire)))
        return;
    spinlock_lock(&cache->time_lock);
    if (cache->flush_waiting && ticks >> TICK_SHIFT >= load_relaxed(&cache->flush_time))
        flush_now(cache);
    race_point();
    if (ticks > load_relaxed(&cache->ticks))
        atomic_store_explicit(&cache->ticks, ticks, memory_order_release);
    spinlock_unlock(&cache->time_lock);
}

cache_time cache_now(const struct cache *cache)
{
    return engine_now(cache);
}

void cache_flush(struct cache *cache, cache_time when)
{
    spinlock_lock(&cache->time_lock);
    cache_time now = engine_now(cache);
    store_relaxed(&cache->flush_time, MAX_OF(when, now));
    cache->flush_waiting = true;
    if (when <= now)
        flush_now(cache);
    spinlock_unlock(&cache->time_lock);
}

bool cache_set_limit(struct cache *cache, uint64_t limit)
{
    uint64_t capacity = (uint64_t)cache->pool.max_pages << cache->pool.page_shift;
    if (!limit_is_valid(&cache->config, limit) ||
        capacity_for(limit) >= capacity + pool_page_size(&cache->pool))
        return false;
    uint64_t old = atomic_exchange(&cache->budget.limit, limit);
    budget_charge(&cache->budget, engine_overhead(cache, limit) - engine_overhead(cache, old));
    upkeep_wake(cache);
    return true;
}

void cache_report_evictions(struct cache *cache, bool on)
{
    store_relaxed(&cache->report_evictions, on && cache->config.on_eviction);
}
