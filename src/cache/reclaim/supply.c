#include <sched.h>

#include "cache/reclaim/reclaim.h"
#include "cache/table/chain.h"

enum {
    RESERVE_SHARE = 128, /* of the limit, */
    RESERVE_PAGES_MAX = 8,
    CRAWLS_MAX = 8, /* pages that one store searches for garbage */
    MOVES_MAX = 4,  /* pages that it frees to bring the budget back within the limit */
    SETBACKS_MAX = 4,
    PINNED_SHARE = 8, /* of the limit: with less pinned, a store is never refused */
};

#define ANY_ROOM INT64_MIN

int64_t supply_reserve(const struct cache *cache)
{
    int64_t page = pool_page_size(&cache->pool);
    int64_t share = load_relaxed(&cache->budget.limit) / RESERVE_SHARE;
    return cache->config.never_evict ? 0 : MIN_OF(MAX_OF(share, page), RESERVE_PAGES_MAX * page);
}

struct search {
    struct cache_session *session;
    struct slab_class *class;
    unsigned crawls;
    unsigned moves; /* pages freed */
};

static bool take_from_reserve(struct cache *cache, struct slab_class *class)
{
    if (!slab_grow(&cache->slabs, class, 0))
        return false;
    upkeep_wake(cache);
    return true;
}

/* A freed page goes to the budget first, but a store does not pay off a large overdraft. */
static bool use_freed_page(struct search *search)
{
    struct cache *cache = search->session->cache;
    search->moves++;
    if (slab_grow(&cache->slabs, search->class, search->moves < MOVES_MAX ? 0 : ANY_ROOM))
        search->moves = 0;
    return search->moves <= MOVES_MAX;
}

static bool find_garbage(struct search *search)
{
    struct cache *cache = search->session->cache;
    if (load_relaxed(&cache->slabs.spare_classes) && take_from_reserve(cache, search->class))
        return true;
    if (mover_compact(search->session, search->class))
        return use_freed_page(search);
    return search->crawls++ < CRAWLS_MAX && expiry_crawl_for_memory(search->session);
}

static bool evict_somewhere(struct search *search, bool insist)
{
    struct cache_session *session = search->session;
    struct slab_class *class = search->class;
    bool has_page = load_relaxed(&class->page_count);
    if (!has_page || demand_is_hungry(session, class)) {
        if (take_from_reserve(session->cache, class))
            return true;
        if (has_page && mover_take_in_passing(session, class) && use_freed_page(search))
            return true;
    }
    if (has_page && (evict_items(session, class, load_relaxed(&class->batch), 0) ||
                     sessions_empty_magazines(session->cache, class)))
        return true;
    return take_from_reserve(session->cache, class) ||
           (mover_take_coldest(session, class, insist) && use_freed_page(search));
}

static bool empty_all_magazines(struct cache *cache)
{
    bool any = false;
    for (unsigned id = 1; id <= cache->slabs.chained; id++)
        any |= sessions_empty_magazines(cache, &cache->slabs.classes[id]);
    return any;
}

/* Nothing can be freed now. Unless transfers are to blame, the memory is in other threads' hands,
 * in nodes that upkeep has yet to free, or in the value being replaced: all soon come back. */
static bool overdraw(struct cache *cache, struct slab_class *class, int64_t own_pin)
{
    int64_t pinned = load_relaxed(&cache->pinned_bytes) - own_pin;
    upkeep_wake(cache);
    return !cache->config.never_evict &&
           pinned < load_relaxed(&cache->budget.limit) / PINNED_SHARE &&
           slab_grow(&cache->slabs, class, ANY_ROOM);
}

node_id supply_chunk(struct cache_session *session, struct slab_class *class, int64_t own_pin)
{
    struct cache *cache = session->cache;
    struct search search = {session, class, 0, 0};
    for (unsigned setbacks = 0;;) {
        node_id node = magazine_take(session_magazine(session, class), &cache->slabs, class);
        if (node)
            return node;
        if (slab_grow(&cache->slabs, class, supply_reserve(cache)) || find_garbage(&search) ||
            (!cache->config.never_evict && evict_somewhere(&search, setbacks > 0)))
            continue;
        if (++setbacks > SETBACKS_MAX) {
            if (!overdraw(cache, class, own_pin))
                return NODE_NONE;
        } else if (!empty_all_magazines(cache)) {
            if (cache->config.never_evict && !load_relaxed(&class->free_chunks) &&
                !load_relaxed(&cache->slabs.spare_classes))
                return NODE_NONE;
            sched_yield();
        }
    }
}

/* Links come in batches, so that the misses on their trailers overlap. */
node_id supply_chain(struct cache_session *session, uint32_t links, int64_t own_pin)
{
    struct cache *cache = session->cache;
    struct slab_class *class = &cache->slabs.classes[cache->slabs.chained];
    node_id head = NODE_NONE, last = NODE_NONE;
    while (links) {
        node_id batch[MAGAZINE_SIZE];
        uint32_t wanted = MIN_OF(links, MAGAZINE_SIZE), count = 0;
        while (count < wanted && (batch[count] = supply_chunk(session, class, own_pin)))
            count++;
        for (uint32_t at = 0; at < count; at++)
            prefetch_for_write(chain_trailer(cache, batch[at]));
        for (uint32_t at = 0; at < count; last = batch[at++])
            chain_add_link(cache, last, batch[at]);
        if (count && !head)
            head = batch[0];
        if (count < wanted) {
            if (head)
                chain_free(session, head);
            return NODE_NONE;
        }
        links -= count;
    }
    return head;
}
