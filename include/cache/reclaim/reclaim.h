/* The ways in which a full cache finds memory. No caller may hold a shard's lock. */
#pragma once

#include "cache/table/engine.h"

/* supply.c: tries them in order, the cheapest in live items first. */

/* A free chunk, or NODE_NONE under never_evict or while transfers pin the memory. `own_pin` is the
 * size of a value that the caller has pinned in order to replace it. */
node_id supply_chunk(struct cache_session *session, struct slab_class *class, int64_t own_pin);

/* The same for so many links, joined into a chain. Returns its head. */
node_id supply_chain(struct cache_session *session, uint32_t links, int64_t own_pin);

/* The room in the budget that upkeep keeps ready for the classes that are gaining pages. */
int64_t supply_reserve(const struct cache *cache);

/* evict.c */

/* Frees the chunks of up to `wanted` of the policy's victims into the session's magazine, and
 * returns how many victims those were. A victim that is pinned, or has been idle for fewer ticks
 * than `grace`, goes back to the policy. */
size_t evict_items(struct cache_session *session, struct slab_class *class, size_t wanted,
                   uint32_t grace);

/* expiry.c */

void expiry_init(struct crawler *crawler);
void expiry_lower_due(struct cache *cache, struct page *page, cache_time expires);
void expiry_note_flush(struct cache *cache);

/* Call it once an item with this expiry time is in the chunk and in the index. */
static inline void expiry_note(struct cache *cache, const void *chunk, cache_time expires)
{
    if (expires == CACHE_NEVER)
        return;
    /* Pairs with the fence in the crawl of a page: either that sees the item, or this sees that it
     * has reset the page's time. */
    memory_fence(memory_order_seq_cst);
    race_point();
    struct page *page = pool_page_of(&cache->pool, chunk);
    if (expires < load_relaxed(&page->due))
        expiry_lower_due(cache, page, expires);
}

/* Both reclaim the expired and flushed items of at most one page, as far as the crawler's credit
 * goes, and return false if there was nothing to do. The second is for upkeep alone. */
bool expiry_crawl_for_memory(struct cache_session *session);
bool expiry_crawl_in_background(struct cache_session *session);

/* demand.c */

/* Whether another class's items lie idle so much longer that this one should have its page. */
bool demand_is_hungry(struct cache_session *session, const struct slab_class *class);
/* Samples the classes whose figures are stale, at most once a tick. */
void demand_survey(struct cache_session *session);
void demand_sample(struct cache_session *session, struct slab_class *class);
/* The class cannot give up a page now: until its next sample it does not count as cold. */
void demand_excuse(struct cache_session *session, const struct slab_class *class);
/* The longest idle time, in ticks, in a fresh sample. */
uint32_t demand_oldest(struct cache *cache, struct slab_class *class);

/* mover.c: each frees one page of a class other than `taker`, which may be NULL. */

/* Moves items into the free chunks of their class, and evicts nothing. */
bool mover_compact(struct cache_session *session, const struct slab_class *taker);
/* Evicts a page's worth from the class that needs it least. With `insist`, even new items go. */
bool mover_take_coldest(struct cache_session *session, const struct slab_class *taker, bool insist);
/* The same for a taker that can do without: it gives up before it would hold up other requests. */
bool mover_take_in_passing(struct cache_session *session, const struct slab_class *taker);

/* upkeep.c */

bool upkeep_start(struct cache *cache);
void upkeep_stop(struct cache *cache);
void upkeep_wake(struct cache *cache);
