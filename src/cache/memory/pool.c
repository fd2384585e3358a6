#include "cache/memory/pool.h"

#include <assert.h>

#include "base/race.h"

enum {
    WORD_GROUPS = 64,
    PAGES_WANTED = 512, /* with so many, a half-empty page in each class wastes little */
    /* A stale id may point behind the last page, and a stale length behind that. */
    ARENA_GUARD = (GROUP_NODES + 2) * CHUNK_SIZE_MAX,
    /* While the budget has this much room, the rest of a new huge page is sure to be used. */
    HUGE_PAGE_ROOM = 6 << 20,
};

_Static_assert((int)NODE_FIRST == (int)GROUP_NODES, "group 0 holds the ids that name no item");

static size_t node_offset(const struct pool *pool, size_t group)
{
    return group * GROUP_NODES * pool->node_size;
}

/* The bits of the group's extent, in its word of used_groups. */
static uint64_t extent_bits(const struct pool *pool, group_id group)
{
    unsigned first = group % WORD_GROUPS / pool->extent_groups * pool->extent_groups;
    return UINT64_MAX >> (WORD_GROUPS - pool->extent_groups) << first;
}

static void charge_extent(struct pool *pool, int sign)
{
    size_t tables = pool->extent_groups * (sizeof *pool->locations + sizeof *pool->groups);
    int64_t bytes = sign * (int64_t)(node_offset(pool, pool->extent_groups) + tables);
    budget_charge(pool->budget, bytes);
    add_relaxed(&pool->node_bytes, bytes);
}

bool pool_init(struct pool *pool, struct budget *budget, uint64_t capacity, size_t node_size)
{
    *pool = (struct pool){.node_size = node_size,
                          .page_shift = __builtin_ctz(PAGE_SIZE_MIN),
                          .budget = budget,
                          .lock = PTHREAD_MUTEX_INITIALIZER,
                          .resident_pages = PAGE_NONE,
                          .released_pages = PAGE_NONE};
    uint64_t limit = load_relaxed(&budget->limit);
    while (pool_page_size(pool) < PAGE_SIZE_MAX && pool_page_size(pool) * 2 * PAGES_WANTED <= limit)
        pool->page_shift++;
    pool->max_pages = capacity >> pool->page_shift;

    uint64_t nodes = MIN_OF(capacity / CHUNK_SIZE_MIN, UINT64_C(1) << 32);
    size_t words = nodes / GROUP_NODES / WORD_GROUPS;
    size_t groups = words * WORD_GROUPS;
    pool->last_group = groups - 1;
    size_t table_bytes = groups * (sizeof *pool->locations + sizeof *pool->groups) +
                         words * sizeof *pool->used_groups + pool->max_pages * sizeof *pool->pages;
    if (!region_reserve(&pool->arena, capacity + ARENA_GUARD) ||
        !region_reserve(&pool->nodes, node_offset(pool, groups)) ||
        !region_reserve(&pool->tables, table_bytes)) {
        pool_destroy(pool);
        return false;
    }
    pool->locations = (_Atomic uint64_t *)pool->tables.base;
    pool->groups = (struct group *)(pool->locations + groups);
    pool->used_groups = (uint64_t *)(pool->groups + groups);
    pool->pages = (struct page *)(pool->used_groups + words);

    pool->extent_groups = 1;
    while (pool->extent_groups < WORD_GROUPS &&
           node_offset(pool, pool->extent_groups) % region_page_size())
        pool->extent_groups *= 2;
    pool->used_groups[0] = UINT64_C(1) << GROUP_NONE;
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
    if (pool->resident_pages != PAGE_NONE) {
        pool->resident_count--;
        return pop_page(pool, &pool->resident_pages);
    }
    if (pool->released_pages != PAGE_NONE)
        return pop_page(pool, &pool->released_pages);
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
    assert(page < load_relaxed(&pool->page_count) && !load_relaxed(&pool->pages[page].class_id));
    pthread_mutex_lock(&pool->lock);
    push_page(pool, &pool->resident_pages, page);
    pool->resident_count++;
    budget_charge(pool->budget, -(int64_t)pool_page_size(pool));
    pthread_mutex_unlock(&pool->lock);
}

/* Giving memory back interrupts every core that runs the process, so it is done without the lock.
 */
bool pool_trim(struct pool *pool)
{
    size_t size = pool_page_size(pool);
    pthread_mutex_lock(&pool->lock);
    bool excess =
        pool->resident_count && (int64_t)(pool->resident_count * size) > budget_room(pool->budget);
    page_id page = excess ? find_free_page(pool) : PAGE_NONE;
    pthread_mutex_unlock(&pool->lock);
    if (!excess)
        return false;
    region_discard(&pool->arena, page * size, (page + 1) * size);
    pthread_mutex_lock(&pool->lock);
    push_page(pool, &pool->released_pages, page);
    pthread_mutex_unlock(&pool->lock);
    return true;
}

/* Lowest first, so that high extents empty and can be released. */
group_id pool_take_group(struct pool *pool)
{
    group_id group = GROUP_NONE;
    uint32_t words = pool->last_group / WORD_GROUPS + 1;
    pthread_mutex_lock(&pool->lock);
    while (pool->open_word < words && pool->used_groups[pool->open_word] == UINT64_MAX)
        pool->open_word++;
    if (pool->open_word < words) {
        uint64_t *used = &pool->used_groups[pool->open_word];
        group = pool->open_word * WORD_GROUPS + __builtin_ctzll(~*used);
        if (!(*used & extent_bits(pool, group)))
            charge_extent(pool, 1);
        region_extend(&pool->nodes, node_offset(pool, group + 1),
                      tables_suit_huge_pages(pool->budget));
        *used |= *used + 1;
    }
    pthread_mutex_unlock(&pool->lock);
    return group;
}

static void mark_unused(struct pool *pool, group_id group, uint64_t bits)
{
    pool->used_groups[group / WORD_GROUPS] &= ~bits;
    pool->open_word = MIN_OF(pool->open_word, group / WORD_GROUPS);
}

/* An extent that becomes empty is given back to the system, outside the lock. If another thread
 * took one of its groups meanwhile, that thread's nodes would be zeroed under it; so the extent is
 * marked as full until the system call has returned. Neighbouring extents go in one call. */
void pool_free_groups(struct pool *pool, group_id *groups, size_t count)
{
    size_t emptied = 0;
    pthread_mutex_lock(&pool->lock);
    for (size_t at = 0; at < count; at++) {
        group_id group = groups[at];
        uint64_t *used = &pool->used_groups[group / WORD_GROUPS];
        assert(group != GROUP_NONE && *used >> group % WORD_GROUPS & 1);
        mark_unused(pool, group, UINT64_C(1) << group % WORD_GROUPS);
        if (!(*used & extent_bits(pool, group))) {
            *used |= extent_bits(pool, group);
            groups[emptied++] = group - group % pool->extent_groups;
        }
    }
    pthread_mutex_unlock(&pool->lock);

    for (size_t at = 0; at < emptied;) {
        group_id first = groups[at], end = first;
        for (; at < emptied && groups[at] == end; at++)
            end += pool->extent_groups;
        region_discard(&pool->nodes, node_offset(pool, first), node_offset(pool, end));
    }

    pthread_mutex_lock(&pool->lock);
    for (size_t at = 0; at < emptied; at++) {
        mark_unused(pool, groups[at], extent_bits(pool, groups[at]));
        charge_extent(pool, -1);
    }
    pthread_mutex_unlock(&pool->lock);
}

/* Relaxed: the group's chunks reach other threads through the class's lock. */
void pool_set_location(struct pool *pool, group_id group, const char *first_chunk,
                       uint32_t chunk_size, unsigned class_id)
{
    uint64_t units = (first_chunk - pool->arena.base) / CHUNK_ALIGNMENT;
    store_relaxed(&pool->locations[group],
                  units << 24 | chunk_size / CHUNK_ALIGNMENT << 8 | class_id);
}
