/* Reclaims expired and flushed items that no one asks for. Each page knows the earliest expiry time
 * on it, so a pass over the pages reads only those with garbage, in the order of memory.
 *
 * Its cost is bounded by credit, counted in chunks checked. Time earns some, each reclaimed item
 * earns some, and so does each store that is short of memory. A page with much garbage thus pays
 * for itself, while a large idle cache that loses an item here and there uses about 1% of a core.
 */
#pragma once

#include "cache/table/session.h"

struct crawler {
    _Atomic cache_time earliest; /* when the next pass is due */
    _Atomic uint32_t pages_left; /* of the pass, which runs from the highest page down */
    _Atomic uint64_t flush_seen; /* the latest flush for which a pass has been started */
    _Atomic int64_t credit;      /* chunks that may still be checked */
    _Atomic uint64_t passes;     /* that have been started */
    struct spinlock lock;        /* for starting a pass, and for taking its next page */
    bool after_flush;            /* the pass reads every page */
    uint64_t credited_until;     /* the tick up to which time has earned credit */
};

/* On a zeroed struct. */
void crawler_init(struct crawler *crawler);

/* Makes a pass due, and gives it all the credit that can be saved up. Any thread may call it. */
void crawler_request_pass(struct crawler *crawler);

void crawler_lower_expiry(struct crawler *crawler, struct page *page, cache_time expires);

/* Call it once an item with this expiry time is in the chunk and in the index.
 *
 * A crawl may be reading the page just now. It resets the page's time, and then sets it from the
 * items that it finds. If it missed this item, and we saw the time from before its reset, the item
 * would never be reclaimed. The fence pairs with the one in the crawl, so at least one of us sees
 * the other. */
static inline void crawler_note_item(struct crawler *crawler, const struct pool *pool,
                                     const void *chunk, cache_time expires)
{
    if (expires == CACHE_NEVER)
        return;
    memory_fence(memory_order_seq_cst);
    race_point();
    struct page *page = pool_page_of(pool, chunk);
    if (expires < load_relaxed(&page->earliest_expiry))
        crawler_lower_expiry(crawler, page, expires);
}

/* Both reclaim the garbage of at most one page, and return false if there is no work or no credit.
 * The caller holds no shard's lock. The second is for upkeep alone. */
bool crawler_run_for_memory(struct crawler *crawler, struct session *session);
bool crawler_run_in_background(struct crawler *crawler, struct session *session);
