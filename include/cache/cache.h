/* A cache of keys and values: its life, its time and its limit. cache/ops.h has the operations on
 * keys and cache/inspect.h the statistics. Any thread may make any call, but a session belongs to
 * one thread at a time. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "base/clock.h"
#include "policy/policy.h"

enum {
    CACHE_KEY_MAX = 250,
    CACHE_CLASSES_MAX = POLICY_INSTANCES_MAX, /* class ids run from 1 and stay below this */
    CACHE_SESSIONS_MAX = 1100,
};

#define CACHE_LIMIT_MIN (UINT64_C(2) << 20)
/* More cannot be named by 32-bit nodes, even in chunks of a kilobyte. */
#define CACHE_LIMIT_MAX (UINT64_C(1) << 41)
#define CACHE_VALUE_MAX (UINT32_C(1) << 30)

/* Seconds on the cache's clock. As an expiry time: the first second in which the item is gone. */
typedef uint32_t cache_time;

enum {
    CACHE_NEVER = 0,
    CACHE_PAST = 1, /* the clock starts later than this */
};

struct cache;
struct cache_session;
struct cache_item;

typedef void cache_visitor(void *context, const char *key, size_t key_length,
                           const struct cache_item *item);

/* What the division of memory among the classes saves. */
enum cache_favour {
    CACHE_FAVOUR_HITS,  /* requests that miss */
    CACHE_FAVOUR_BYTES, /* the bytes of their values */
};

enum {
    CACHE_DISK_PATHS_MAX = 32
};

/* What may change while the disk tier runs; see cache_disk_tune(). */
enum cache_disk_knob {
    CACHE_DISK_ITEM_SIZE,    /* only larger items go to disk: header, key and value */
    CACHE_DISK_ITEM_AGE,     /* those that are idle for so many seconds go even if there is room */
    CACHE_DISK_LOW_TTL,      /* those with fewer seconds to live get segments of their own */
    CACHE_DISK_RECACHE_RATE, /* 0: an item that is read often does not come back to memory */
    CACHE_DISK_KNOBS
};

#define CACHE_DISK_NO_AGE UINT32_MAX

struct cache_disk_config {
    struct cache_disk_path {
        const char *path;
        uint64_t size;
    } paths[CACHE_DISK_PATHS_MAX];
    unsigned path_count; /* 0: there is no disk tier */
    uint32_t knobs[CACHE_DISK_KNOBS];
    unsigned write_through; /* 0 or 1 */
    uint64_t daily_bytes;   /* once so many were written in a day, only hit items go; 0: no bound */
    unsigned read_threads;  /* without io_uring */
    bool no_io_uring;
    uint32_t delay_micros, fault_one_in; /* for tests; see store/faults.h */
};

struct cache_config {
    uint64_t limit;          /* bytes of pages, nodes, index and policy; at least CACHE_LIMIT_MIN */
    uint64_t overhead;       /* of the rest of the process; see cache_charged_overhead() */
    uint32_t max_value;      /* bytes; at most half of the limit and CACHE_VALUE_MAX */
    double growth_factor;    /* from one class to the next; above 1 */
    uint32_t min_space;      /* for key, value and flags in the smallest class; 0 picks one */
    uint64_t expected_items; /* the index starts at and keeps room for so many, if they can fit */
    uint32_t node_ids;       /* for tests: only so many, at least 65,536; 0 for all */
    const struct policy_type *policy;
    unsigned clock_max;
    enum cache_favour favour;
    unsigned threads;          /* that store at once */
    bool never_evict;          /* refuse a store instead */
    bool fixed_limit;          /* reserve no address space for a higher limit */
    bool manual_upkeep;        /* no background thread: the owner calls cache_upkeep() */
    uint64_t seed;             /* of the hash */
    const struct clock *clock; /* outlives the cache */

    struct cache_disk_config disk; /* takes effect with cache_disk_open() */

    /* Optional. While cache_report_evictions() is on, is called for each live item evicted, on any
     * thread and under a lock: it must be quick and must not call the cache. */
    cache_visitor *on_eviction;
    void *context;
};

/* The part of the overhead that counts against the limit. The program alone would crowd the items
 * out of a small cache, so it gets at most an eighth of the limit, or half of what lies above 32 MB
 * if that is more. */
static inline uint64_t cache_charged_overhead(uint64_t overhead, uint64_t limit)
{
    uint64_t above = limit - MIN_OF(limit, UINT64_C(32) << 20);
    return MIN_OF(overhead, MAX_OF(limit / 8, above / 2));
}

/* 64 MB, 1 MB values, powers of two, the default policy, one thread and a random seed. */
struct cache_config cache_config_default(const struct clock *clock);

/* Returns NULL, with errno set, if the configuration is invalid or memory runs out. */
struct cache *cache_create(const struct cache_config *config);
/* Frees the sessions too. No call may be under way, and no value pinned. */
void cache_destroy(struct cache *cache);

/* One for each thread that uses the cache; it lives as long as the cache. NULL: out of memory. */
struct cache_session *cache_session_create(struct cache *cache);

/* Reads the clock. Operations see the time of the latest tick: call it once for a batch. */
void cache_tick(struct cache *cache);
cache_time cache_now(const struct cache *cache);

/* Drops every item stored before `when`, once that time has come; at once if it has (CACHE_PAST).
 * Replaces a flush that is still waiting. */
void cache_flush(struct cache *cache, cache_time when);
/* Has upkeep search for expired items now, even if it has used up its share of time. */
void cache_crawl(struct cache *cache);

/* The limit at the start is the configured one, unless there is no address space for that. */
uint64_t cache_limit(const struct cache *cache);
/* The lowest limit that would work. It depends on max_value, and on the limit at the start. */
uint64_t cache_least_limit(const struct cache *cache);
/* Returns false if the limit is under cache_least_limit(), or beyond the address space reserved,
 * which is usually enough for all of the machine's memory. Upkeep gives the excess back. */
bool cache_set_limit(struct cache *cache, uint64_t limit);
/* The memory that cannot be evicted now, because values are being sent from it or received. */
uint64_t cache_pinned_bytes(const struct cache *cache);

void cache_report_evictions(struct cache *cache, bool on);

/* With manual_upkeep: ticks, and does a bounded slice of the background work (expired items, page
 * moves, dead nodes, the policy's own). Returns true while more is waiting. One thread at a time.
 */
bool cache_upkeep(struct cache *cache);
