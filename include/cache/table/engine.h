/* The state that the cache's own files share. Nothing outside src/cache includes this. */
#pragma once

#include "cache/inspect.h"
#include "cache/memory/slab.h"
#include "cache/table/index.h"
#include "cache/table/item.h"

enum {
    TICK_SHIFT = 6, /* the cache's clock counts 64ths of a second */
    TICKS_PER_SECOND = 1 << TICK_SHIFT,
    /* node_header.last_use: the tick's low 31 bits, above this bit; 0 in a node without an item. */
    USE_FETCHED = 1,
};

/* A session's share of a class. Class 0 has counters alone. */
struct class_share {
    _Alignas(CACHE_LINE) _Atomic uint64_t counters[CACHE_COUNTERS];
    _Atomic int64_t items; /* added less removed by this session, since `flush_seen` */
    _Atomic int64_t bytes;
    _Atomic uint32_t last_store; /* as last_use */
    _Atomic uint32_t last_eviction;
    _Atomic uint32_t victim_idle; /* ticks */
    struct magazine magazine;
};

struct cache_session {
    struct cache *cache;
    uint64_t next_cas, end_cas;  /* a block of numbers that is this session's alone */
    _Atomic uint64_t flush_seen; /* the cache's flush_cas when the session last held a lock */
    uint64_t random;
    char *scratch; /* CACHE_COPY_MAX bytes */
    struct class_share shares[];
};

/* How long a class's items lie idle: demand.c. */
struct class_demand {
    _Atomic uint32_t age;         /* ticks; what the class pleads when it wants a page */
    _Atomic uint32_t coldness;    /* ticks; what it would lose with a page */
    _Atomic uint64_t stale_at;    /* the tick at which to sample again */
    uint64_t purge_steps;         /* upkeep's: left of the policy's pass over its dead nodes */
    uint64_t purged_at;           /* upkeep's: the pages that the class had given up by then */
    _Atomic uint64_t slow_until;  /* the tick before which no page is taken in passing */
    _Atomic uint64_t stuck_until; /* the tick before which compaction is not tried again */
};

/* The search for expired and flushed items: expiry.c. */
struct crawler {
    _Atomic cache_time earliest; /* no page outside the pass under way is due before */
    _Atomic uint32_t pages_left; /* the pass runs from the highest page down */
    _Atomic int64_t credit;      /* chunks that may still be checked */
    struct spinlock lock;
    bool flushing; /* every page of the pass is due */
    uint64_t paid_until;
};

struct upkeep {
    struct cache_session *session;
    uint64_t next_round; /* the tick of the next once-a-second round */
    _Atomic bool asleep;
    pthread_mutex_t lock;
    pthread_cond_t wake;
    pthread_t thread;
    bool running, stopping;
    pthread_mutex_t working; /* held for each slice of work */
};

struct cache {
    /* Every operation reads these, and they rarely change. */
    _Atomic uint64_t ticks;
    _Atomic uint64_t flush_cas; /* items with a lower CAS number are flushed */
    _Atomic bool report_evictions;
    struct cache_config config;
    struct index index;
    struct pool pool;
    struct slabs slabs;

    _Alignas(CACHE_LINE) struct budget budget;
    _Alignas(CACHE_LINE) struct crawler crawler;

    _Alignas(CACHE_LINE) struct spinlock time_lock; /* guards changes of the first two, and: */
    uint64_t next_cas;
    bool flush_waiting;
    _Atomic cache_time flush_time;

    _Alignas(CACHE_LINE) _Atomic int64_t pinned_bytes;
    pthread_mutex_t large_store; /* two unfinished chains that size could each block the other */
    _Atomic uint64_t longest_move_ns;

    _Alignas(CACHE_LINE) struct spinlock survey_lock;
    _Atomic uint64_t surveyed_at;
    _Atomic uint32_t coldest; /* the greatest coldness */
    struct class_demand demand[CACHE_CLASSES_MAX];

    _Alignas(CACHE_LINE) struct upkeep upkeep;

    pthread_mutex_t accounts_lock; /* guards new sessions and `baseline` */
    struct stats_baseline *baseline;
    _Atomic unsigned session_count;
    struct cache_session *sessions[CACHE_SESSIONS_MAX];
};

/* Acquire: pairs with cache_session_create(), so the sessions below the count are whole. */
static inline unsigned engine_session_count(const struct cache *cache)
{
    return atomic_load_explicit(&cache->session_count, memory_order_acquire);
}

static inline cache_time engine_now(const struct cache *cache)
{
    return load_relaxed(&cache->ticks) >> TICK_SHIFT;
}

static inline uint32_t engine_use_stamp(const struct cache *cache)
{
    return load_relaxed(&cache->ticks) << 1;
}

static inline uint32_t engine_idle_ticks(const struct cache *cache, uint32_t last_use)
{
    uint32_t idle = (engine_use_stamp(cache) - (last_use & ~USE_FETCHED)) >> 1;
    /* Another thread may have seen the next tick first. */
    return idle > INT32_MAX - TICKS_PER_SECOND ? 0 : idle;
}

static inline _Atomic uint32_t *engine_last_use(const struct cache *cache, node_id node)
{
    return &pool_node(&cache->pool, node)->last_use;
}

/* The rest of the process counts against the limit, but cannot crowd out a small cache. */
static inline int64_t engine_overhead(const struct cache *cache, uint64_t limit)
{
    return MIN_OF(cache->config.overhead, limit / 8);
}

static inline bool engine_is_chained(const struct cache *cache, unsigned class_id)
{
    return class_id == cache->slabs.chained;
}

static inline void session_count(struct cache_session *session, unsigned class_id,
                                 enum cache_counter counter)
{
    add_relaxed(&session->shares[class_id].counters[counter], 1);
}

static inline struct magazine *session_magazine(struct cache_session *session,
                                                const struct slab_class *class)
{
    return &session->shares[class->id].magazine;
}

/* session.c */

/* Empties every session's magazine of the class; false if all were empty. */
bool sessions_empty_magazines(struct cache *cache, struct slab_class *class);
void session_take_cas_block(struct cache_session *session);
void session_forget_flushed(struct cache_session *session, uint64_t flush_cas);

/* Call it after taking a shard's lock: all that is done under that lock then counts as before any
 * later flush, and the session's item counts leave out what the earlier ones dropped. */
static inline void session_note_flush(struct cache_session *session)
{
    uint64_t flush_cas = load_relaxed(&session->cache->flush_cas);
    race_point();
    if (unlikely(flush_cas != load_relaxed(&session->flush_seen)))
        session_forget_flushed(session, flush_cas);
}

/* stats.c */

struct stats_baseline *stats_baseline_create(unsigned classes);
uint64_t stats_class_counter(const struct cache *cache, unsigned class_id,
                             enum cache_counter counter);
uint64_t stats_class_items(const struct cache *cache, unsigned class_id);
