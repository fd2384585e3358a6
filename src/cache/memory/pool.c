#include "cache/memory/pool.h"

#include <assert.h>

#include "base/race.h"

enum {
    PAGES_WANTED = 1024, /* with so many, a half-empty page in each class wastes little */
    /* A stale id may point behind the last page, and a stale length behind that. */
    ARENA_GUARD = (GROUP_NODES + 2) * PAGE_SIZE_MAX,
    /* While the budget has this much room, the rest of a new huge page is sure to be used. */
    HUGE_PAGE_ROOM = 6 << 20,
    /* Where the system rations memory, pages leave so much for nodes, index and connections. */
    ARENA_HEADROOM = 16 << 20,
    /* Pages are prepared up to this part of those in use, so that a small cache stays small. */
    PREPARED_DIVISOR = 4,
    PREPARED_MAX = 32 << 20,
    /* Extending the arena waits for any fault in it. So this much is writable beyond the prepared
     * pages, and a worker that overtakes upkeep waits only for its own fault. */
    PREPARED_MARGIN = 2 * HUGE_PAGE,
};

_Static_assert(PREPARED_MARGIN <= ARENA_GUARD, "the margin lies within the arena");

unsigned pool_page_shift_for(uint64_t limit)
{
    uint64_t size = PAGE_SIZE_MIN;
    while (size < PAGE_SIZE_MAX && size * 2 * PAGES_WANTED <= limit)
        size *= 2;
    return __builtin_ctzll(size);
}

bool pool_init(struct pool *pool, struct budget *budget, uint64_t capacity, size_t node_size,
               uint64_t node_ids)
{
    *pool = (struct pool){.page_shift = pool_page_shift_for(load_relaxed(&budget->limit)),
                          .budget = budget,
                          .lock = PTHREAD_MUTEX_INITIALIZER,
                          .resident_pages = PAGE_NONE};
    pool->max_pages = capacity >> pool->page_shift;

    /* Nodes count against the same limit as their chunks. Ids are rationed before they run out, so
     * there are a quarter more than could be used. */
    uint64_t ample = capacity + capacity / 4;
    uint64_t most_items = MIN_OF(ample / (CHUNK_SIZE_MIN + node_size), node_ids);
    uint64_t most_pieces = ample / (PIECE_SIZE_MIN + sizeof(struct piece));
    if (!region_reserve(&pool->arena, capacity + ARENA_GUARD, 0) ||
        !region_reserve(&pool->page_table, pool->max_pages * sizeof *pool->pages, 0) ||
        !nodes_init(&pool->items, budget, pool->arena.base, most_items, node_size) ||
        !nodes_init(&pool->pieces, budget, pool->arena.base, most_pieces, sizeof(struct piece))) {
        pool_destroy(pool);
        return false;
    }
    pool->arena.headroom = ARENA_HEADROOM;
    pool->pages = (struct page *)pool->page_table.base;
    return true;
}

void pool_destroy(struct pool *pool)
{
    nodes_destroy(&pool->pieces);
    nodes_destroy(&pool->items);
    region_destroy(&pool->page_table);
    region_destroy(&pool->arena);
}

static page_id pop_page(struct pool *pool, page_id *list)
{
    page_id page = *list;
    *list = pool->pages[page].slot;
    return page;
}

static void push_page(struct pool *pool, page_id *list, page_id page)
{
    pool->pages[page].slot = *list;
    *list = page;
}

static page_id take_released_page(struct pool *pool)
{
    page_id page = pool->released_from;
    while (!pool->pages[page].released)
        page++;
    pool->pages[page].released = false;
    pool->released_from = page + 1;
    add_relaxed(&pool->released_count, -1);
    return page;
}

/* Returns the first of so many pages that have never been used. */
static page_id take_new_pages(struct pool *pool, uint32_t count, size_t writable_beyond)
{
    page_id page = load_relaxed(&pool->page_count);
    size_t end = (size_t)page + count;
    if (end > pool->max_pages ||
        !region_extend(&pool->arena, end * pool_page_size(pool) + writable_beyond,
                       budget_room(pool->budget) >= HUGE_PAGE_ROOM) ||
        !region_extend(&pool->page_table, end * sizeof *pool->pages, false))
        return PAGE_NONE;
    atomic_store(&pool->page_count, end);
    return page;
}

static page_id find_free_page(struct pool *pool)
{
    if (pool->resident_pages != PAGE_NONE) {
        add_relaxed(&pool->resident_count, -1);
        return pop_page(pool, &pool->resident_pages);
    }
    return load_relaxed(&pool->released_count) ? take_released_page(pool)
                                               : take_new_pages(pool, 1, 0);
}

page_id pool_take_page(struct pool *pool, int64_t keep)
{
    int64_t size = pool_page_size(pool);
    if (budget_room(pool->budget) - size < keep)
        return PAGE_NONE;
    race_point();
    pthread_mutex_lock(&pool->lock);
    page_id page = budget_room(pool->budget) - size < keep ? PAGE_NONE : find_free_page(pool);
    if (page != PAGE_NONE)
        budget_charge(pool->budget, size);
    pthread_mutex_unlock(&pool->lock);
    return page;
}

void pool_populate_ahead(struct pool *pool, const char *chunk)
{
    enum {
        LEAD = 4 * HUGE_PAGE,
        FIRST = 16 * HUGE_PAGE, /* a cache with few items stays small */
    };
    size_t offset = (size_t)(chunk - pool->arena.base), end = offset + LEAD + HUGE_PAGE;
    if (likely(offset % HUGE_PAGE) || offset < FIRST ||
        end > pool->max_pages * pool_page_size(pool) ||
        budget_room(pool->budget) < 2 * LEAD + HUGE_PAGE_ROOM)
        return;
    pthread_mutex_lock(&pool->lock);
    bool extended = region_extend(&pool->arena, end, true);
    pthread_mutex_unlock(&pool->lock);
    if (extended)
        region_populate(&pool->arena, end - HUGE_PAGE, end);
}

/* Nodes and index take their part of the budget's room too, so pages count on only half of it.
 * Released pages come before new ones; they are small pages, whose faults are short. */
bool pool_lacks_prepared_pages(const struct pool *pool)
{
    int64_t size = pool_page_size(pool), ready = load_relaxed(&pool->resident_count) * size;
    int64_t wanted = MIN_OF((load_relaxed(&pool->page_count) * size - ready) / PREPARED_DIVISOR,
                            (budget_room(pool->budget) - HUGE_PAGE_ROOM) / 2 - PREPARED_MARGIN);
    return ready + HUGE_PAGE <= MIN_OF(wanted, PREPARED_MAX) &&
           !load_relaxed(&pool->released_count) && !load_relaxed(&pool->rationed);
}

/* The pages are in no list while they are faulted in, so no worker waits for them. */
bool pool_prepare_pages(struct pool *pool)
{
    if (budget_room(pool->budget) < HUGE_PAGE_ROOM)
        nodes_drop_prepared(&pool->items);
    if (!pool_lacks_prepared_pages(pool))
        return false;
    if (region_is_rationed()) {
        store_relaxed(&pool->rationed, true);
        return false;
    }
    if (tables_suit_huge_pages(pool->budget) && budget_room(pool->budget) > PREPARED_MAX)
        nodes_prepare(&pool->items);
    size_t size = pool_page_size(pool);
    uint32_t most = HUGE_PAGE / size;
    pthread_mutex_lock(&pool->lock);
    uint32_t count = most - load_relaxed(&pool->page_count) % most;
    page_id first = take_new_pages(pool, count, PREPARED_MARGIN);
    pthread_mutex_unlock(&pool->lock);
    if (first == PAGE_NONE)
        return false;
    region_populate(&pool->arena, first * size, (first + count) * size);
    pthread_mutex_lock(&pool->lock);
    for (page_id page = first + count; page-- > first;) {
        store_relaxed(&pool->pages[page].earliest_expiry, PAGE_NEVER_EXPIRES);
        push_page(pool, &pool->resident_pages, page);
    }
    add_relaxed(&pool->resident_count, count);
    pthread_mutex_unlock(&pool->lock);
    return true;
}

void pool_free_page(struct pool *pool, page_id page)
{
    assert(page < load_relaxed(&pool->page_count) && !load_relaxed(&pool->pages[page].class_id));
    pthread_mutex_lock(&pool->lock);
    push_page(pool, &pool->resident_pages, page);
    add_relaxed(&pool->resident_count, 1);
    budget_charge(pool->budget, -(int64_t)pool_page_size(pool));
    pthread_mutex_unlock(&pool->lock);
}

/* Giving memory back interrupts every core that runs the process, so it is done without the lock.
 */
bool pool_trim(struct pool *pool)
{
    size_t size = pool_page_size(pool);
    pthread_mutex_lock(&pool->lock);
    int64_t resident = (int64_t)(load_relaxed(&pool->resident_count) * size);
    bool excess = resident && resident > budget_room(pool->budget);
    page_id page = excess ? find_free_page(pool) : PAGE_NONE;
    pthread_mutex_unlock(&pool->lock);
    if (!excess)
        return false;
    region_discard(&pool->arena, page * size, (page + 1) * size);
    pthread_mutex_lock(&pool->lock);
    pool->pages[page].released = true;
    pool->released_from =
        load_relaxed(&pool->released_count) ? MIN_OF(pool->released_from, page) : page;
    add_relaxed(&pool->released_count, 1);
    pthread_mutex_unlock(&pool->lock);
    return true;
}

bool pool_restore_huge_page(struct pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    size_t used =
        load_relaxed(&pool->released_count) ? pool->released_from : load_relaxed(&pool->page_count);
    pthread_mutex_unlock(&pool->lock);
    return region_restore_huge_page(&pool->arena, used * pool_page_size(pool)) ||
           nodes_restore_huge_page(&pool->items);
}
