#include "cache/pool.h"

#include "base/race.h"

enum {
    EXTENT_GROUPS = 64, /* nodes are charged and released in extents */
    PAGES_WANTED = 512, /* so many that a page for each class costs little */
    /* A stale id may point behind the last page, and a stale length behind that. */
    ARENA_GUARD = (GROUP_NODES + 2) * CHUNK_SIZE_MAX,
    /* With so much room left, the rest of a huge page will be used. */
    HUGE_PAGE_ROOM = 6 << 20,
};

_Static_assert((int)NODE_FIRST == (int)GROUP_NODES, "group 0 holds the ids that name no item");

static size_t extent_node_bytes(const struct pool *pool)
{
    return pool->node_size * GROUP_NODES * EXTENT_GROUPS;
}

static void charge_extent(struct pool *pool, int sign)
{
    size_t tables = EXTENT_GROUPS * (sizeof *pool->places + sizeof *pool->groups);
    int64_t bytes = sign * (int64_t)(extent_node_bytes(pool) + tables);
    budget_charge(pool->budget, bytes);
    add_relaxed(&pool->node_bytes, bytes);
}

bool pool_init(struct pool *pool, struct budget *budget, uint64_t capacity, size_t node_size)
{
    *pool = (struct pool){.node_size = node_size,
                          .page_shift = __builtin_ctz(PAGE_SIZE_MIN),
                          .budget = budget,
                          .lock = PTHREAD_MUTEX_INITIALIZER,
                          .warm_pages = PAGE_NONE,
                          .cold_pages = PAGE_NONE};
    uint64_t limit = load_relaxed(&budget->limit);
    while (pool_page_size(pool) < PAGE_SIZE_MAX && pool_page_size(pool) * 2 * PAGES_WANTED <= limit)
        pool->page_shift++;
    pool->max_pages = capacity >> pool->page_shift;

    uint64_t nodes = MIN_OF(capacity / CHUNK_SIZE_MIN, UINT64_C(1) << 32);
    size_t extents = nodes / GROUP_NODES / EXTENT_GROUPS;
    size_t groups = extents * EXTENT_GROUPS;
    pool->last_group = groups - 1;
    size_t table_bytes = groups * (sizeof *pool->places + sizeof *pool->groups) +
                         extents * sizeof *pool->extents + pool->max_pages * sizeof *pool->pages;
    if (!region_reserve(&pool->arena, capacity + ARENA_GUARD) ||
        !region_reserve(&pool->nodes, extents * extent_node_bytes(pool)) ||
        !region_reserve(&pool->tables, table_bytes)) {
        pool_destroy(pool);
        return false;
    }
    pool->places = (_Atomic uint64_t *)pool->tables.base;
    pool->groups = (struct group *)(pool->places + groups);
    pool->extents = (uint64_t *)(pool->groups + groups);
    pool->pages = (struct page *)(pool->extents + extents);

    pool->extents[0] = UINT64_C(1) << GROUP_NONE;
    charge_extent(pool, 1);
    return true;
}

void pool_destroy(struct pool *pool)
{
    region_destroy(&pool->arena);
    region_destroy(&pool->nodes);
    region_destroy(&pool->tables);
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

static page_id find_free_page(struct pool *pool)
{
    if (pool->warm_pages != PAGE_NONE) {
        pool->warm_count--;
        return pop_page(pool, &pool->warm_pages);
    }
    if (pool->cold_pages != PAGE_NONE)
        return pop_page(pool, &pool->cold_pages);
    page_id page = load_relaxed(&pool->page_count);
    if (page == pool->max_pages)
        return PAGE_NONE;
    region_extend(&pool->arena, (page + 1) * pool_page_size(pool),
                  budget_room(pool->budget) >= HUGE_PAGE_ROOM);
    atomic_store(&pool->page_count, page + 1);
    return page;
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

void pool_free_page(struct pool *pool, page_id page)
{
    pthread_mutex_lock(&pool->lock);
    push_page(pool, &pool->warm_pages, page);
    pool->warm_count++;
    budget_charge(pool->budget, -(int64_t)pool_page_size(pool));
    pthread_mutex_unlock(&pool->lock);
}

bool pool_trim(struct pool *pool)
{
    size_t size = pool_page_size(pool);
    pthread_mutex_lock(&pool->lock);
    bool excess =
        pool->warm_count && (int64_t)(pool->warm_count * size) > budget_room(pool->budget);
    if (excess) {
        page_id page = find_free_page(pool);
        region_discard(&pool->arena, page * size, (page + 1) * size);
        push_page(pool, &pool->cold_pages, page);
    }
    pthread_mutex_unlock(&pool->lock);
    return excess;
}

/* Lowest first, so that high extents empty and can be released. */
group_id pool_take_group(struct pool *pool)
{
    group_id group = GROUP_NONE;
    uint32_t extents = pool->last_group / EXTENT_GROUPS + 1;
    pthread_mutex_lock(&pool->lock);
    while (pool->open_extent < extents && pool->extents[pool->open_extent] == UINT64_MAX)
        pool->open_extent++;
    if (pool->open_extent < extents) {
        uint64_t *used = &pool->extents[pool->open_extent];
        if (!*used) {
            charge_extent(pool, 1);
            region_extend(&pool->nodes, (pool->open_extent + 1) * extent_node_bytes(pool),
                          tables_suit_huge_pages(pool->budget));
        }
        group = pool->open_extent * EXTENT_GROUPS + __builtin_ctzll(~*used);
        *used |= *used + 1;
    }
    pthread_mutex_unlock(&pool->lock);
    return group;
}

void pool_free_group(struct pool *pool, group_id group)
{
    uint32_t extent = group / EXTENT_GROUPS;
    pthread_mutex_lock(&pool->lock);
    pool->extents[extent] &= ~(UINT64_C(1) << group % EXTENT_GROUPS);
    pool->open_extent = MIN_OF(pool->open_extent, extent);
    if (!pool->extents[extent]) {
        region_discard(&pool->nodes, extent * extent_node_bytes(pool),
                       (extent + 1) * extent_node_bytes(pool));
        charge_extent(pool, -1);
    }
    pthread_mutex_unlock(&pool->lock);
}

/* Relaxed: the group's chunks reach other threads through the class's lock. */
void pool_place_group(struct pool *pool, group_id group, const char *first_chunk,
                      uint32_t chunk_size, unsigned class_id)
{
    uint64_t units = (first_chunk - pool->arena.base) / CHUNK_ALIGNMENT;
    store_relaxed(&pool->places[group], units << 24 | chunk_size / CHUNK_ALIGNMENT << 8 | class_id);
}
