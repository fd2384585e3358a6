/* Statistics, listings and self-checks. Figures are summed over the sessions when read, so they
 * are exact only while no operation is under way. */
#pragma once

#include "cache/ops.h"

/* Each has the meaning of memcached's statistic of that name. A miss, and a store that is too
 * large, count in class 0. A fetch that touches counts as a touch alone. */
enum cache_counter {
    CACHE_GET_HITS,
    CACHE_GET_MISSES,
    CACHE_GET_EXPIRED,
    CACHE_GET_FLUSHED,
    CACHE_TOUCH_HITS,
    CACHE_TOUCH_MISSES,
    CACHE_CMD_SET,
    CACHE_TOTAL_ITEMS,
    CACHE_STORE_TOO_LARGE,
    CACHE_STORE_NO_MEMORY,
    CACHE_DELETE_HITS,
    CACHE_DELETE_MISSES,
    CACHE_INCR_HITS,
    CACHE_INCR_MISSES,
    CACHE_DECR_HITS,
    CACHE_DECR_MISSES,
    CACHE_CAS_HITS,
    CACHE_CAS_MISSES,
    CACHE_CAS_BADVAL,
    CACHE_EVICTIONS,
    CACHE_EVICTED_NONZERO,
    CACHE_EVICTED_UNFETCHED,
    CACHE_LRUTAIL_REFLOCKED, /* victims that were spared because their value was being sent */
    CACHE_RECLAIMED,         /* expired or flushed items that were freed, by the crawler too */
    CACHE_EXPIRED_UNFETCHED,
    CACHE_CRAWLER_RECLAIMED,
    CACHE_CRAWLER_ITEMS_CHECKED,
    CACHE_SLABS_MOVED,            /* pages that the class gave up */
    CACHE_REASSIGN_RESCUES,       /* items moved off those pages */
    CACHE_REASSIGN_CHUNK_RESCUES, /* pieces of large values moved off them */
    CACHE_REASSIGN_BUSY_ITEMS,    /* chunks that made a page move wait or give up */
    CACHE_READ_RETRIES,           /* ours: lock-free reads that a writer spoiled */
    CACHE_STORE_HITS,             /* ours: adds, appends and prepends that found their key */
    CACHE_COUNTERS
};

struct cache_class_stats {
    uint64_t counters[CACHE_COUNTERS];
    uint64_t items;           /* flushed ones leave at once, expired ones when reclaimed */
    uint64_t requested_bytes; /* their headers, keys, flags and values */
    uint64_t allocated_bytes; /* the chunks in use */
    uint64_t pages;
    uint64_t chunks;
    uint64_t free_chunks;
    struct policy_stats policy;

    /* The rest is 0 in the total. */
    uint32_t chunk_size;
    uint32_t chunks_per_page;
    bool chained; /* a large class: an item takes many chunks, and shares pages with the other large
                     classes */
    bool stubs;   /* its items have their values on disk */
    uint32_t age_seconds;     /* the longest idle time; in a large class, of a sample */
    uint32_t evicted_seconds; /* the idle time of the latest victim */
    /* The hits that a megabyte more would bring in a billion reads of the cache. */
    uint64_t marginal_hits;
    /* The same, weighted as cache_config.favour says. Pages go to where this is highest. */
    uint64_t earnings;
};

struct cache_stats {
    struct cache_class_stats total;
    unsigned classes; /* ids run from 1 to this */
    uint64_t limit;
    uint64_t used_bytes; /* all that counts against the limit */
    uint64_t page_size;
    uint64_t free_pages; /* that the limit still has room for */
    uint64_t node_bytes;
    uint64_t withheld_bytes; /* of used_bytes, for lack of node ids: see cache/memory/nodes.h */
    uint64_t items_max;      /* about, if node ids run out before the limit can fill; otherwise 0 */
    uint64_t ghost_bytes;    /* of the evicted keys by which memory is divided */
    uint64_t index_bytes;
    uint64_t index_slots;
    uint64_t index_resizes;     /* of single shards */
    uint64_t longest_resize_ns; /* for which one held its shard's lock */
    uint64_t longest_move_ns;   /* that it took to empty one page */
    uint64_t crawler_passes;    /* that were begun; a reset does not zero it */
    bool crawler_running;
    bool index_resizing;
    bool moving_page;
    cache_time flush_time; /* of the latest flush, done or waiting; 0 if none */
};

void cache_stats(struct cache *cache, struct cache_stats *stats);
void cache_class_stats(struct cache *cache, unsigned class_id, struct cache_class_stats *stats);
/* Zeroes the counters, the policy's and the two longest times too. */
void cache_stats_reset(struct cache *cache);

/* Visits the live items of one small part of the keys, and advances `*cursor`, which starts at 0.
 * Returns false once no part is left. An item that is there throughout is visited exactly once.
 * The visitor runs under a lock: it must be quick and must not call the cache. */
bool cache_walk(struct cache_session *session, uint64_t *cursor, cache_visitor *visit,
                void *context);

/* For tests, while no other call is under way and no value is pinned: checks that every chunk is
 * in exactly one place and that the accounts add up. Returns NULL, or what is wrong. */
const char *cache_audit(struct cache *cache);
