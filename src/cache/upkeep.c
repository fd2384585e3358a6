/* The background work. It spares the workers time and gives memory back, but no store waits for it:
 * a worker that finds it undone does what it needs itself. */
#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <time.h>

#include "cache/reclaim/reclaim.h"

enum {
    IDLE_MILLIS = 250,
    POLICY_MILLIS = 2,
    PURGE_SLICE = 2048,
    RETIRED_SHARE = 16, /* of a class's nodes: with fewer retired, a purge is not worth its walk */
};

static bool restore_reserve(struct cache_session *session)
{
    struct cache *cache = session->cache;
    if (budget_room(&cache->budget) >= supply_reserve(cache))
        return false;
    return mover_compact(session, NULL) || expiry_crawl_for_memory(session) ||
           (!cache->config.never_evict &&
            (mover_take_coldest(session, NULL, false) ||
             (budget_room(&cache->budget) < 0 && mover_take_coldest(session, NULL, true))));
}

/* A purge turns the policy's queue, so it always goes the whole way round: that keeps the order. */
static bool free_dead_nodes(struct cache *cache, struct slab_class *class, bool new_round)
{
    struct policy *policy = class->policy;
    uint64_t *steps = &cache->demand[class->id].purge_steps;
    if (*steps) {
        uint64_t slice = MIN_OF(*steps, PURGE_SLICE);
        policy->type->purge(policy, slice);
        *steps -= slice;
        return true;
    }
    uint64_t retired = (uint64_t)load_relaxed(&class->retired_count) * GROUP_NODES;
    if (!retired)
        return false;
    uint64_t chunks = (uint64_t)load_relaxed(&class->page_count) * class->chunks_per_page;
    if (slab_free_retired(&cache->slabs, class))
        return true;
    if (retired * RETIRED_SHARE <= chunks || !policy->type->purge)
        return false;
    struct policy_stats stats = {0};
    policy->type->stats(policy, &stats);
    if (stats.dead_nodes)
        *steps = stats.dead_nodes + stats_class_items(cache, class->id);
    /* Groups that outlast a purge wait for the next round, so that this cannot spin. */
    uint64_t *purged_at = &cache->demand[class->id].purged_at;
    uint64_t moved = stats_class_counter(cache, class->id, CACHE_SLABS_MOVED);
    if (!new_round && moved == *purged_at)
        *steps = 0;
    *purged_at = moved;
    return *steps;
}

/* Sessions that have gone quiet must not keep chunks, or items that cannot be evicted. */
static void start_round(struct cache *cache)
{
    for (unsigned id = 1; id <= cache->slabs.chained; id++)
        if (load_relaxed(&cache->slabs.classes[id].page_count))
            sessions_empty_magazines(cache, &cache->slabs.classes[id]);
    struct slab_class *chained = &cache->slabs.classes[cache->slabs.chained];
    slab_keep_chunks(&cache->slabs, chained, load_relaxed(&chained->kept_chunks) / 2);
}

/* Returns the milliseconds until it should run again. */
static unsigned run_slice(struct cache *cache)
{
    struct upkeep *upkeep = &cache->upkeep;
    cache_tick(cache);
    uint64_t ticks = load_relaxed(&cache->ticks);
    bool new_round = ticks >= upkeep->next_round;
    if (new_round) {
        upkeep->next_round = ticks + TICKS_PER_SECOND;
        start_round(cache);
    }

    bool more = index_populate(&cache->index), policy_waits = false;
    for (unsigned id = 1; id <= cache->slabs.chained; id++) {
        struct slab_class *class = &cache->slabs.classes[id];
        more |= free_dead_nodes(cache, class, new_round);
        if (class->policy->type->maintain)
            policy_waits |= class->policy->type->maintain(class->policy);
    }
    bool tight = budget_room(&cache->budget) < 2 * supply_reserve(cache) + PAGE_SIZE_MAX;
    more |= index_shrink(&cache->index, tight && (new_round || budget_room(&cache->budget) < 0));
    /* Nodes and rows that are about to be freed should cost no items, and halfway through a purge
     * the head of a queue is not its oldest node. */
    if (!more)
        more = restore_reserve(upkeep->session);
    more |= expiry_crawl_in_background(upkeep->session);
    more |= pool_trim(&cache->pool);
    return more ? 0 : policy_waits ? POLICY_MILLIS : IDLE_MILLIS;
}

bool cache_upkeep(struct cache *cache)
{
    return run_slice(cache) == 0;
}

/* A wake-up that comes just before `asleep` is set is lost; the sleep is short, so that is safe. */
static bool rest(struct upkeep *upkeep, unsigned millis)
{
    if (!millis)
        sched_yield(); /* to a worker that shares the core */
    int64_t end = clock_precise() + millis * (NANOS_PER_SECOND / 1000);
    struct timespec until = {end / NANOS_PER_SECOND, end % NANOS_PER_SECOND};
    pthread_mutex_lock(&upkeep->lock);
    if (millis && !upkeep->stopping) {
        store_relaxed(&upkeep->asleep, true);
        pthread_cond_timedwait(&upkeep->wake, &upkeep->lock, &until);
        store_relaxed(&upkeep->asleep, false);
    }
    bool go_on = !upkeep->stopping;
    pthread_mutex_unlock(&upkeep->lock);
    return go_on;
}

static void *run_thread(void *argument)
{
    struct cache *cache = argument;
    pthread_setname_np(pthread_self(), "nbq-upkeep");
    unsigned millis;
    do {
        pthread_mutex_lock(&cache->upkeep.working);
        millis = run_slice(cache);
        pthread_mutex_unlock(&cache->upkeep.working);
    } while (rest(&cache->upkeep, millis));
    return NULL;
}

void upkeep_wake(struct cache *cache)
{
    struct upkeep *upkeep = &cache->upkeep;
    if (!load_relaxed(&upkeep->asleep))
        return;
    pthread_mutex_lock(&upkeep->lock);
    store_relaxed(&upkeep->asleep, false);
    pthread_cond_signal(&upkeep->wake);
    pthread_mutex_unlock(&upkeep->lock);
}

bool upkeep_start(struct cache *cache)
{
    struct upkeep *upkeep = &cache->upkeep;
    upkeep->session = cache_session_create(cache);
    if (!upkeep->session || cache->config.manual_upkeep)
        return upkeep->session;

    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&upkeep->wake, &monotonic);
    pthread_mutex_init(&upkeep->lock, NULL);

    /* Signals are the owner's business. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    errno = pthread_create(&upkeep->thread, NULL, run_thread, cache);
    upkeep->running = !errno;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return upkeep->running;
}

void upkeep_stop(struct cache *cache)
{
    struct upkeep *upkeep = &cache->upkeep;
    if (!upkeep->running)
        return;
    pthread_mutex_lock(&upkeep->lock);
    upkeep->stopping = true;
    pthread_cond_signal(&upkeep->wake);
    pthread_mutex_unlock(&upkeep->lock);
    pthread_join(upkeep->thread, NULL);
}
