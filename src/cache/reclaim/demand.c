/* Decides which class should have the next page, for any policy. Pages go from classes whose items
 * lie idle long to classes that evict theirs sooner, until the times are alike, as they would be
 * under one LRU list. An item that was never fetched counts as idle twice as long, so that writes
 * alone win less memory than reads. */
#include <stdlib.h>

#include "cache/reclaim/reclaim.h"
#include "cache/table/chain.h"

enum {
    SAMPLE_SIZE = 64,
    SAMPLE_TRIES = 2 * SAMPLE_SIZE,
    /* A sample serves for an eighth of the age that it found, within these bounds. */
    SAMPLE_TICKS_MIN = 2,
    SAMPLE_TICKS_MAX = TICKS_PER_SECOND / 2,
    SLACK_TICKS = 2 * SAMPLE_TICKS_MIN,
};

static size_t sample_uses(struct cache *cache, struct slab_class *class, uint64_t *random,
                          uint32_t *uses)
{
    node_id nodes[SAMPLE_SIZE];
    size_t found = 0;
    for (unsigned tries = 0; tries < SAMPLE_TRIES && found < SAMPLE_SIZE; tries++) {
        node_id node = slab_sample(&cache->slabs, class, random);
        if (node && engine_is_chained(cache, class->id))
            node = chain_guess_head(cache, node);
        if (node && node / GROUP_NODES <= cache->pool.last_group) {
            __builtin_prefetch(engine_last_use(cache, node));
            nodes[found++] = node;
        }
    }
    size_t count = 0;
    for (size_t at = 0; at < found; at++) {
        uses[count] = load_relaxed(engine_last_use(cache, nodes[at]));
        count += uses[count] != 0;
    }
    return count;
}

static uint32_t weighted_idle(const struct cache *cache, uint32_t last_use)
{
    uint32_t idle = engine_idle_ticks(cache, last_use);
    return last_use & USE_FETCHED ? idle : idle * 2;
}

static int descending(const void *left, const void *right)
{
    uint32_t one = *(const uint32_t *)left, other = *(const uint32_t *)right;
    return (one < other) - (one > other);
}

static uint32_t since_last_store(const struct cache *cache, const struct slab_class *class)
{
    uint32_t least = UINT32_MAX;
    for (unsigned at = 0, count = engine_session_count(cache); at < count; at++) {
        uint32_t stamp = load_relaxed(&cache->sessions[at]->shares[class->id].last_store);
        if (stamp)
            least = MIN_OF(least, engine_idle_ticks(cache, stamp));
    }
    return least;
}

/* Needs the survey's lock. The age is the mean of the idlest quarter, which is steadier than the
 * maximum. The fewer its pages, the more of a class's younger items go with one of them, and with
 * the last page its youngest. */
static void sample_class(struct cache_session *session, struct slab_class *class)
{
    struct cache *cache = session->cache;
    uint32_t pages = load_relaxed(&class->page_count);
    uint32_t idle[SAMPLE_SIZE];
    size_t count = pages ? sample_uses(cache, class, &session->random, idle) : 0;
    for (size_t at = 0; at < count; at++)
        idle[at] = weighted_idle(cache, idle[at]);
    qsort(idle, count, sizeof *idle, descending);

    uint64_t age = 0;
    size_t quarter = (count + 3) / 4;
    for (size_t at = 0; at < quarter; at++)
        age += idle[at];
    age = quarter ? age / quarter : 0;
    uint32_t coldness = pages > 1 ? age * (pages - 1) / pages : 0;
    if (pages == 1)
        coldness = MIN_OF(count ? idle[count - 1] : INT32_MAX, since_last_store(cache, class));

    struct class_demand *demand = &cache->demand[class->id];
    store_relaxed(&demand->age, age);
    store_relaxed(&demand->coldness, coldness);
    uint64_t lifetime = pages ? MIN_OF(MAX_OF(age / 8, SAMPLE_TICKS_MIN), SAMPLE_TICKS_MAX) : 0;
    store_relaxed(&demand->stale_at, load_relaxed(&cache->ticks) + lifetime);
}

static void find_coldest(struct cache *cache)
{
    uint32_t coldest = 0;
    for (unsigned id = 1; id <= cache->slabs.chained; id++)
        coldest = MAX_OF(coldest, load_relaxed(&cache->demand[id].coldness));
    store_relaxed(&cache->coldest, coldest);
}

void demand_sample(struct cache_session *session, struct slab_class *class)
{
    spinlock_lock(&session->cache->survey_lock);
    sample_class(session, class);
    find_coldest(session->cache);
    spinlock_unlock(&session->cache->survey_lock);
}

void demand_excuse(struct cache_session *session, const struct slab_class *class)
{
    spinlock_lock(&session->cache->survey_lock);
    store_relaxed(&session->cache->demand[class->id].coldness, 0);
    find_coldest(session->cache);
    spinlock_unlock(&session->cache->survey_lock);
}

void demand_survey(struct cache_session *session)
{
    struct cache *cache = session->cache;
    uint64_t ticks = load_relaxed(&cache->ticks);
    if (load_relaxed(&cache->surveyed_at) == ticks || !spinlock_try(&cache->survey_lock))
        return;
    store_relaxed(&cache->surveyed_at, ticks);
    for (unsigned id = 1; id <= cache->slabs.chained; id++)
        if (load_relaxed(&cache->demand[id].stale_at) <= ticks)
            sample_class(session, &cache->slabs.classes[id]);
    find_coldest(cache);
    spinlock_unlock(&cache->survey_lock);
}

/* The margin is wider than the samples' noise and staleness, so that pages settle. */
bool demand_is_hungry(struct cache_session *session, const struct slab_class *class)
{
    demand_survey(session);
    const struct class_demand *own = &session->cache->demand[class->id];
    uint64_t age = MAX_OF(load_relaxed(&own->age), load_relaxed(&own->coldness));
    return load_relaxed(&session->cache->coldest) > age * 3 / 2 + SLACK_TICKS;
}

uint32_t demand_oldest(struct cache *cache, struct slab_class *class)
{
    uint32_t uses[SAMPLE_SIZE];
    uint64_t random = load_relaxed(&cache->ticks);
    uint32_t oldest = 0;
    for (size_t at = sample_uses(cache, class, &random, uses); at--;)
        oldest = MAX_OF(oldest, engine_idle_ticks(cache, uses[at]));
    return oldest;
}
