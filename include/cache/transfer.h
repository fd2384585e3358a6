/* Takes all items out of a cache at the end of its life, and puts them into a new one, which may be
 * configured in any other way. An item comes with all that a client could learn about it.
 *
 * From the `begin` call on, nothing else may use the cache. Its time stands still. */
#pragma once

#include "cache/ops.h"

enum {
    CACHE_IDLE_UNITS = 64 /* in a second */
};

struct cache_summary {
    uint64_t items;
    uint64_t bytes;         /* about what they need, before they are rounded up to chunks */
    uint64_t next_sequence; /* above every item's sequence number */
    cache_time flush_at;    /* of a flush that is still waiting, or CACHE_NEVER */
};

struct cache_record {
    const char *key;
    const char *value; /* its first `direct` bytes */
    uint32_t direct;
    uint32_t length;
    uint64_t sequence; /* its CAS number too, unless a client chose that */
    uint64_t cas;
    uint32_t flags;
    cache_time expires;
    uint32_t idle; /* since its last use, in CACHE_IDLE_UNITS */
    uint8_t key_length;
    uint8_t marks;
    uint8_t heat; /* see policy_heat() */
    bool fetched;
    bool elsewhere; /* a slower tier has the value, and `value` is what that tier finds it by */
};

/* How much of the second cache_now() had passed at the latest tick, in nanoseconds. */
int64_t cache_second_passed(const struct cache *cache);

/* Taking out. The sort needs no memory, because it overwrites the index: afterwards the cache is
 * good only for these calls and cache_destroy(). */

/* Stops upkeep and ticks. The summary counts no flushed items, but may count expired ones. */
struct cache_summary cache_export_begin(struct cache *cache);
/* Puts the items in order, the hottest first: by heat, then by last use. Sets `*positions` to their
 * number. Returns false, with errno set, if memory runs out or the cache is inconsistent. */
bool cache_export_sort(struct cache *cache, unsigned threads, uint64_t *positions);

/* `rest` leads cache_export_next_run() to the bytes of the value that are not direct. */
typedef void cache_record_visitor(void *context, const struct cache_record *record,
                                  struct cache_pin *rest);
/* Visits the items at up to CACHE_BATCH_MAX positions, but for the flushed ones. Any thread. */
void cache_export(const struct cache *cache, uint64_t first, size_t count,
                  cache_record_visitor *visit, void *context);
/* Returns false at the value's end. */
bool cache_export_next_run(const struct cache *cache, struct cache_pin *rest, struct iovec *run);

/* Putting in, the hottest first. Nothing is evicted: once memory is full, items are refused. */

/* The cache has never had an item. One thread makes this call and cache_import_end(). */
void cache_import_begin(struct cache *cache, const struct cache_summary *summary);

/* Starts to fetch what cache_import() will need for up to CACHE_BATCH_MAX keys that are from
 * cache_key_init(). Unlike cache_prepare() it reads no bucket, since there is no item to find. */
void cache_import_prefetch(const struct cache_session *session, const struct cache_key *keys,
                           size_t count);

/* Supplies the next bytes of a value, from behind its direct ones, or returns false. */
typedef bool cache_value_source(void *context, void *out, size_t length);

/* `key` was made from the record's. The item has not expired, and its sequence number is above 0
 * and below the summary's. A value of under CACHE_UPLOAD_MIN bytes is all direct. Any thread, each
 * with a session of its own. The results are CACHE_OK, CACHE_TOO_LARGE, CACHE_NO_MEMORY, and
 *   CACHE_EXISTS       the key has been imported already,
 *   CACHE_NOT_FOUND    `source` has failed,
 *   CACHE_NOT_STORED   the value is elsewhere, and this cache has no tier that holds it. */
enum cache_result cache_import(struct cache_session *session, const struct cache_key *key,
                               const struct cache_record *record, cache_value_source *source,
                               void *context);

/* Hands the items to their policies, the coldest first, and puts the cache into service. */
void cache_import_end(struct cache *cache, const struct cache_summary *summary, unsigned threads);
