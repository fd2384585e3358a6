#include "cache/reclaim/crawler.h"

#include "cache/table/entry.h"

enum {
    CREDIT_PER_TICK = 8192,
    CREDIT_PER_RECLAIMED = 32,
    CREDIT_PER_SHORTAGE = 256,
    CREDIT_MAX = 4 << 20,
    PAGES_PER_CREDIT = 8, /* passing over so many pages costs as much as checking one chunk */
    PAGES_PER_SLICE = 1024,
};

void crawler_init(struct crawler *crawler)
{
    store_relaxed(&crawler->earliest, PAGE_NEVER_EXPIRES);
    store_relaxed(&crawler->credit, CREDIT_MAX);
}

/* A pass resets the crawler's time, and then reads each page's. We lower the page's time, and then
 * the crawler's. All four are sequentially consistent, so the new time cannot get lost between
 * them. */
static void lower(_Atomic cache_time *time, cache_time to)
{
    cache_time seen = atomic_load(time);
    race_point();
    while (to < seen && !atomic_compare_exchange_weak(time, &seen, to))
        continue;
}

void crawler_lower_expiry(struct crawler *crawler, struct page *page, cache_time expires)
{
    lower(&page->earliest_expiry, expires);
    lower(&crawler->earliest, expires);
}

void crawler_request_pass(struct crawler *crawler)
{
    store_relaxed(&crawler->credit, CREDIT_MAX);
    lower(&crawler->earliest, CACHE_PAST);
}

static bool has_work(const struct crawler *crawler, const struct timeline *time)
{
    return load_relaxed(&crawler->pages_left) ||
           load_relaxed(&crawler->earliest) <= timeline_now(time) ||
           load_relaxed(&crawler->flush_seen) != load_relaxed(&time->flush_sequence);
}

static void earn(struct crawler *crawler, int64_t credit)
{
    int64_t room = CREDIT_MAX - load_relaxed(&crawler->credit);
    atomic_fetch_add_explicit(&crawler->credit, MIN_OF(credit, room), memory_order_relaxed);
}

static page_id take_next_page(struct crawler *crawler, const struct table *table)
{
    cache_time now = timeline_now(&table->time);
    page_id found = PAGE_NONE;
    spinlock_lock(&crawler->lock);
    uint32_t left = load_relaxed(&crawler->pages_left);
    uint64_t flush_sequence = load_relaxed(&table->time.flush_sequence);
    if (flush_sequence != load_relaxed(&crawler->flush_seen)) {
        store_relaxed(&crawler->flush_seen, flush_sequence);
        left = atomic_load(&table->pool.page_count);
        crawler->after_flush = true;
        add_relaxed(&crawler->passes, 1);
    } else if (!left && load_relaxed(&crawler->earliest) <= now) {
        atomic_store(&crawler->earliest, PAGE_NEVER_EXPIRES);
        left = atomic_load(&table->pool.page_count);
        crawler->after_flush = false;
        add_relaxed(&crawler->passes, 1);
    }
    unsigned passed = 0;
    for (; left && found == PAGE_NONE && passed < PAGES_PER_SLICE; passed++) {
        race_point();
        cache_time earliest = atomic_load(&table->pool.pages[--left].earliest_expiry);
        if (crawler->after_flush || earliest <= now)
            found = left;
        else
            lower(&crawler->earliest, earliest);
    }
    store_relaxed(&crawler->pages_left, left);
    spinlock_unlock(&crawler->lock);
    earn(crawler, -(int64_t)(passed / PAGES_PER_CREDIT));
    return found;
}

/* Takes no lock, so it only guesses. Keeps the nodes that look like garbage, and lowers `*earliest`
 * to the others' expiry times. */
static size_t find_garbage(const struct table *table, node_id *nodes, size_t count,
                           cache_time *earliest)
{
    uint64_t flush_sequence = load_relaxed(&table->time.flush_sequence);
    cache_time now = timeline_now(&table->time);
    size_t found = 0;
    for (size_t at = 0; at < count; at++) {
        const char *chunk = pool_chunk(&table->pool, nodes[at]);
        struct item item = item_peek(chunk);
        cache_time expires = item_expires(&item, chunk);
        if (item_state(item.sequence, expires, flush_sequence, now) != ENTRY_LIVE)
            nodes[found++] = nodes[at];
        else if (expires != CACHE_NEVER)
            *earliest = MIN_OF(*earliest, expires);
    }
    return found;
}

static size_t reclaim_garbage(struct session *session, const node_id *nodes, size_t count)
{
    uint64_t hashes[GROUP_NODES];
    entry_guess_hashes(session->table, nodes, count, hashes);
    size_t reclaimed = 0;
    for (size_t at = 0; at < count; at++) {
        struct entry entry;
        bool owned = false;
        entry_lock(session, hashes[at]);
        if (entry_find_node(session->table, hashes[at], nodes[at], &entry) &&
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

static void crawl_page(struct crawler *crawler, struct session *session, page_id id)
{
    struct table *table = session->table;
    struct page *page = &table->pool.pages[id];
    atomic_store(&page->earliest_expiry, PAGE_NEVER_EXPIRES);
    memory_fence(memory_order_seq_cst); /* see crawler_note_item() */

    struct page_snapshot snapshot;
    if (!slab_snapshot_page(&table->slabs, id, &snapshot) || !snapshot.class->policy)
        return;
    cache_time earliest = PAGE_NEVER_EXPIRES;
    int64_t checked = 0, reclaimed = 0;
    for (unsigned group = 0; group < snapshot.groups; group++) {
        node_id nodes[GROUP_NODES];
        size_t count = slab_snapshot_nodes(&snapshot, group, nodes);
        checked += count;
        count = find_garbage(table, nodes, count, &earliest);
        reclaimed += reclaim_garbage(session, nodes, count);
    }
    crawler_lower_expiry(crawler, page, earliest);
    session_return_chunks(session, snapshot.class);
    add_relaxed(&session->classes[snapshot.class->id].counters[CACHE_CRAWLER_ITEMS_CHECKED],
                checked);
    earn(crawler, reclaimed * CREDIT_PER_RECLAIMED - checked - GROUP_NODES);
}

static bool crawl(struct crawler *crawler, struct session *session)
{
    if (load_relaxed(&crawler->credit) <= 0)
        return false;
    page_id page = take_next_page(crawler, session->table);
    if (page != PAGE_NONE)
        crawl_page(crawler, session, page);
    return true;
}

bool crawler_run_for_memory(struct crawler *crawler, struct session *session)
{
    if (!has_work(crawler, &session->table->time))
        return false;
    earn(crawler, CREDIT_PER_SHORTAGE);
    return crawl(crawler, session);
}

bool crawler_run_in_background(struct crawler *crawler, struct session *session)
{
    uint64_t ticks = timeline_ticks(&session->table->time);
    if (ticks != crawler->credited_until)
        earn(crawler, (ticks - crawler->credited_until) * CREDIT_PER_TICK);
    crawler->credited_until = ticks;
    return has_work(crawler, &session->table->time) && crawl(crawler, session);
}
