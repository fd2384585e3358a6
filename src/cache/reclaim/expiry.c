/* Reclaims expired and flushed items that no one asks for. Each page knows its earliest expiry
 * time, so only pages with garbage are read, in the order of memory.
 *
 * The cost is bounded by credit, counted in chunks checked. Time earns some, each reclaimed item
 * earns some, and so does each eviction that is put off. A page with much garbage thus pays for
 * itself, while a large idle cache that loses an item here and there uses about 1% of a core. */
#include "cache/reclaim/reclaim.h"
#include "cache/table/chain.h"

enum {
    CREDIT_PER_TICK = 8192,
    CREDIT_PER_RECLAIMED = 32,
    CREDIT_PER_SHORTAGE = 256,
    CREDIT_MAX = 4 << 20,
    PAGES_PER_CREDIT = 8, /* that are passed over */
    PAGES_PER_SLICE = 1024,
};

void expiry_init(struct crawler *crawler)
{
    store_relaxed(&crawler->earliest, PAGE_NEVER_DUE);
    store_relaxed(&crawler->credit, CREDIT_MAX);
}

/* Sequentially consistent, as are the reset of `earliest` and the loads of `due` in a pass: either
 * the pass sees the page's new time, or this sees the reset. */
static void lower(_Atomic cache_time *time, cache_time to)
{
    cache_time seen = atomic_load(time);
    race_point();
    while (to < seen && !atomic_compare_exchange_weak(time, &seen, to))
        continue;
}

void expiry_lower_due(struct cache *cache, struct page *page, cache_time expires)
{
    lower(&page->due, expires);
    lower(&cache->crawler.earliest, expires);
}

void expiry_note_flush(struct cache *cache)
{
    struct crawler *crawler = &cache->crawler;
    spinlock_lock(&crawler->lock);
    crawler->flushing = true;
    store_relaxed(&crawler->pages_left, load_relaxed(&cache->pool.page_count));
    spinlock_unlock(&crawler->lock);
}

static bool has_work(const struct cache *cache)
{
    return load_relaxed(&cache->crawler.pages_left) ||
           load_relaxed(&cache->crawler.earliest) <= engine_now(cache);
}

static void earn(struct crawler *crawler, int64_t credit)
{
    int64_t room = CREDIT_MAX - load_relaxed(&crawler->credit);
    atomic_fetch_add_explicit(&crawler->credit, MIN_OF(credit, room), memory_order_relaxed);
}

static page_id claim_due_page(struct cache *cache)
{
    struct crawler *crawler = &cache->crawler;
    cache_time now = engine_now(cache);
    page_id found = PAGE_NONE;
    spinlock_lock(&crawler->lock);
    uint32_t left = load_relaxed(&crawler->pages_left);
    if (!left && load_relaxed(&crawler->earliest) <= now) {
        atomic_store(&crawler->earliest, PAGE_NEVER_DUE);
        left = atomic_load(&cache->pool.page_count);
        crawler->flushing = false;
    }
    unsigned passed = 0;
    for (; left && found == PAGE_NONE && passed < PAGES_PER_SLICE; passed++) {
        race_point();
        cache_time due = atomic_load(&cache->pool.pages[--left].due);
        if (crawler->flushing || due <= now)
            found = left;
        else
            lower(&crawler->earliest, due);
    }
    store_relaxed(&crawler->pages_left, left);
    spinlock_unlock(&crawler->lock);
    earn(crawler, -(int64_t)(passed / PAGES_PER_CREDIT));
    return found;
}

/* Leaves the nodes that look like garbage, and lowers `*due` to the others' expiry times. */
static size_t keep_suspects(const struct cache *cache, const struct slab_class *class,
                            node_id *nodes, size_t count, cache_time *due)
{
    uint64_t flush_cas = load_relaxed(&cache->flush_cas);
    cache_time now = engine_now(cache);
    size_t suspects = 0;
    for (size_t at = 0; at < count; at++) {
        if (engine_is_chained(cache, class->id) && chain_guess_head(cache, nodes[at]) != nodes[at])
            continue;
        struct item item = item_peek(pool_chunk(&cache->pool, nodes[at]));
        if (item_state(&item, flush_cas, now) != ENTRY_LIVE)
            nodes[suspects++] = nodes[at];
        else if (item.expires != CACHE_NEVER)
            *due = MIN_OF(*due, item.expires);
    }
    return suspects;
}

static size_t reclaim_suspects(struct cache_session *session, const node_id *nodes, size_t count)
{
    uint64_t hashes[GROUP_NODES];
    entry_guess_hashes(session->cache, nodes, count, hashes);
    size_t reclaimed = 0;
    for (size_t at = 0; at < count; at++) {
        struct entry entry;
        bool owned = false;
        entry_lock(session, hashes[at]);
        if (entry_find_node(session->cache, hashes[at], nodes[at], &entry) &&
            entry_state(session, &entry) != ENTRY_LIVE) {
            entry_reclaim(session, &entry, CACHE_CRAWLER_RECLAIMED);
            owned = entry_claim(&entry);
            reclaimed++;
        }
        entry_unlock(session, hashes[at]);
        if (owned)
            entry_free(session, entry.class, entry.node);
    }
    return reclaimed;
}

static void crawl_page(struct cache_session *session, page_id id)
{
    struct cache *cache = session->cache;
    struct page *page = &cache->pool.pages[id];
    atomic_store(&page->due, PAGE_NEVER_DUE);
    memory_fence(memory_order_seq_cst); /* see expiry_note() */

    struct page_census census;
    if (!slab_census(&cache->slabs, id, &census))
        return;
    cache_time due = PAGE_NEVER_DUE;
    int64_t checked = 0, reclaimed = 0;
    for (unsigned group = 0; group < census.groups; group++) {
        node_id nodes[GROUP_NODES];
        size_t count = slab_census_nodes(&census, group, nodes);
        checked += count;
        count = keep_suspects(cache, census.class, nodes, count, &due);
        reclaimed += reclaim_suspects(session, nodes, count);
    }
    expiry_lower_due(cache, page, due);
    magazine_empty(session_magazine(session, census.class), &cache->slabs, census.class);
    add_relaxed(&session->shares[census.class->id].counters[CACHE_CRAWLER_ITEMS_CHECKED], checked);
    earn(&cache->crawler, reclaimed * CREDIT_PER_RECLAIMED - checked - GROUP_NODES);
}

static bool crawl(struct cache_session *session)
{
    if (load_relaxed(&session->cache->crawler.credit) <= 0)
        return false;
    page_id page = claim_due_page(session->cache);
    if (page != PAGE_NONE)
        crawl_page(session, page);
    return true;
}

bool expiry_crawl_for_memory(struct cache_session *session)
{
    if (!has_work(session->cache))
        return false;
    earn(&session->cache->crawler, CREDIT_PER_SHORTAGE);
    return crawl(session);
}

bool expiry_crawl_in_background(struct cache_session *session)
{
    struct crawler *crawler = &session->cache->crawler;
    uint64_t ticks = load_relaxed(&session->cache->ticks);
    if (ticks != crawler->paid_until)
        earn(crawler, (ticks - crawler->paid_until) * CREDIT_PER_TICK);
    crawler->paid_until = ticks;
    return has_work(session->cache) && crawl(session);
}
