#include "cache/memory/slab.h"

#include <assert.h>
#include <stdlib.h>

#include "base/random.h"

#include "cache/memory/poison.h"

enum {
    BATCHES_PER_THREAD = 256, /* a batch is this small a part of a class: magazines hold under 1% */
    DRAIN_CANDIDATES = 128,
    RETIRED_SLICE = 256,
};

static uint64_t group_chunk_mask(const struct slab_class *class, unsigned position)
{
    uint32_t chunks = class->chunks_per_page - position * GROUP_NODES;
    return chunks >= GROUP_NODES ? UINT64_MAX : (UINT64_C(1) << chunks) - 1;
}

static unsigned groups_per_page(const struct slab_class *class)
{
    return (class->chunks_per_page + GROUP_NODES - 1) / GROUP_NODES;
}

/* The static functions below need the class's lock, unless they say otherwise. */

static void count_free_chunks(struct slabs *slabs, struct slab_class *class, int64_t more)
{
    assert(spinlock_is_held(&class->lock));
    uint64_t chunks = load_relaxed(&class->free_chunks) + more;
    store_relaxed(&class->free_chunks, chunks);
    bool surplus = chunks >= class->chunks_per_page + load_relaxed(&class->kept_chunks);
    if (surplus != load_relaxed(&class->has_surplus)) {
        store_relaxed(&class->has_surplus, surplus);
        atomic_fetch_add_explicit(&slabs->surplus_classes, surplus ? 1 : -1, memory_order_relaxed);
    }
}

static void count_pages(const struct slabs *slabs, struct slab_class *class, int more)
{
    add_relaxed(&class->page_count, more);
    nodes_count_on_pages(class->nodes, more * (int)groups_per_page(class));
    uint64_t chunks = (uint64_t)load_relaxed(&class->page_count) * class->chunks_per_page;
    uint64_t batch = MIN_OF(chunks / BATCHES_PER_THREAD / slabs->threads, SLAB_BATCH_MAX);
    store_relaxed(&class->batch, MAX_OF(batch, 1));
}

static void swap_slots(struct pool *pool, struct slab_class *class, uint32_t one, uint32_t other)
{
    page_id first = class->pages[one], second = class->pages[other];
    class->pages[one] = second;
    class->pages[other] = first;
    pool->pages[second].slot = one;
    pool->pages[first].slot = other;
}

static void list_page(struct slabs *slabs, struct slab_class *class, page_id id)
{
    struct page *page = &slabs->pool->pages[id];
    page->draining = false;
    page->slot = class->listed_pages++;
    class->pages[page->slot] = id;
    if (page->free_chunks)
        swap_slots(slabs->pool, class, page->slot, class->open_pages++);
    count_free_chunks(slabs, class, page->free_chunks);
}

static void unlist_page(struct slabs *slabs, struct slab_class *class, struct page *page)
{
    if (page->free_chunks)
        swap_slots(slabs->pool, class, page->slot, --class->open_pages);
    swap_slots(slabs->pool, class, page->slot, --class->listed_pages);
    page->draining = true;
    count_free_chunks(slabs, class, -(int64_t)page->free_chunks);
}

static bool make_room_in_list(struct slab_class *class)
{
    if (load_relaxed(&class->page_count) < class->page_capacity)
        return true;
    uint32_t capacity = class->page_capacity * 2 + 16;
    page_id *pages = realloc(class->pages, capacity * sizeof *pages);
    if (!pages)
        return false;
    class->pages = pages;
    class->page_capacity = capacity;
    return true;
}

static void retire_group(struct slab_class *class, group_id group)
{
    class->nodes->groups[group].next = GROUP_NONE;
    if (class->retired_first)
        class->nodes->groups[class->retired_last].next = group;
    else
        class->retired_first = group;
    class->retired_last = group;
    add_relaxed(&class->retired_count, 1);
}

static group_id pop_retired_group(struct slab_class *class)
{
    group_id group = class->retired_first;
    if (group) {
        class->retired_first = class->nodes->groups[group].next;
        add_relaxed(&class->retired_count, -1);
    }
    return group;
}

static void retire_groups(struct slab_class *class, group_id group)
{
    while (group) {
        group_id next = class->nodes->groups[group].next;
        retire_group(class, group);
        group = next;
    }
}

/* The class's own retired groups are used first. Its policy may still refer to their nodes, which
 * keeps them from other classes, but not from this one. */
static bool give_groups(struct pool *pool, struct slab_class *class, page_id id)
{
    struct page *page = &pool->pages[id];
    group_id *end = &page->first_group;
    *end = GROUP_NONE;
    group_id previous = GROUP_NONE;
    bool huge = class->policy && tables_suit_huge_pages(pool->budget); /* pieces have few nodes */
    bool urgent = !load_relaxed(&class->page_count); /* it has nothing to evict instead */
    for (unsigned position = 0; position < groups_per_page(class); position++) {
        group_id group = class->retired_first ? pop_retired_group(class)
                                              : nodes_take_group(class->nodes, urgent, huge);
        if (!group) {
            retire_groups(class, page->first_group);
            return false;
        }
        size_t offset = (size_t)position * GROUP_NODES * class->chunk_size;
        nodes_set_location(class->nodes, group, pool_page_memory(pool, id) + offset,
                           class->chunk_size, class->id);
        class->nodes->groups[group] = (struct group){.free = group_chunk_mask(class, position)};
        if (previous)
            class->nodes->groups[previous].next_open = group;
        *end = previous = group;
        end = &class->nodes->groups[group].next;
    }
    page->open_group = page->first_group;
    page->free_chunks = class->chunks_per_page;
    return true;
}

/* Needs no lock: the page is the caller's alone. */
static void format_page(const struct slabs *slabs, page_id id)
{
    poison(pool_page_memory(slabs->pool, id), pool_page_size(slabs->pool));
    store_relaxed(&slabs->pool->pages[id].earliest_expiry, PAGE_NEVER_EXPIRES);
}

bool slab_grow(struct slabs *slabs, struct slab_class *class, int64_t keep)
{
    struct pool *pool = slabs->pool;
    page_id id = pool_take_page(pool, keep + nodes_surcharge(class->nodes, groups_per_page(class)));
    if (id == PAGE_NONE)
        return false;
    format_page(slabs, id);

    spinlock_lock(&class->lock);
    bool added = make_room_in_list(class) && give_groups(pool, class, id);
    if (added) {
        store_relaxed(&pool->pages[id].class_id, class->id);
        count_pages(slabs, class, 1);
        list_page(slabs, class, id);
    }
    spinlock_unlock(&class->lock);
    if (!added)
        pool_free_page(pool, id);
    return added;
}

size_t slab_take_chunks(struct slabs *slabs, struct slab_class *class, node_id *nodes,
                        size_t wanted)
{
    if (!load_relaxed(&class->free_chunks))
        return 0;
    spinlock_lock(&class->lock);
    size_t count = MIN_OF(wanted, load_relaxed(&class->free_chunks));
    for (size_t left = count; left; left--) {
        struct page *page = &slabs->pool->pages[class->pages[class->open_pages - 1]];
        struct group *group = &class->nodes->groups[page->open_group];
        nodes[left - 1] = page->open_group * GROUP_NODES + __builtin_ctzll(group->free);
        group->free &= group->free - 1;
        if (!group->free)
            page->open_group = group->next_open;
        if (!--page->free_chunks)
            class->open_pages--;
    }
    count_free_chunks(slabs, class, -(int64_t)count);
    spinlock_unlock(&class->lock);
    return count;
}

void slab_return_chunks(struct slabs *slabs, struct slab_class *class, const node_id *nodes,
                        size_t count)
{
    struct pool *pool = slabs->pool;
    size_t listed = 0;
    spinlock_lock(&class->lock);
    for (size_t at = 0; at < count; at++) {
        char *chunk = nodes_chunk(class->nodes, nodes[at]);
        poison(chunk, class->chunk_size);
        struct page *page = pool_page_of(pool, chunk);
        struct group *group = &class->nodes->groups[nodes[at] / GROUP_NODES];
        assert(load_relaxed(&page->class_id) == class->id);
        assert(!(group->free >> nodes[at] % GROUP_NODES & 1));
        if (!group->free) {
            group->next_open = page->open_group;
            page->open_group = nodes[at] / GROUP_NODES;
        }
        group->free |= UINT64_C(1) << nodes[at] % GROUP_NODES;
        if (!page->free_chunks++ && !page->draining)
            swap_slots(pool, class, page->slot, class->open_pages++);
        listed += !page->draining;
    }
    count_free_chunks(slabs, class, listed);
    spinlock_unlock(&class->lock);
}

void slab_keep_chunks(struct slabs *slabs, struct slab_class *class, uint64_t chunks)
{
    spinlock_lock(&class->lock);
    store_relaxed(&class->kept_chunks, chunks);
    count_free_chunks(slabs, class, 0);
    spinlock_unlock(&class->lock);
}

bool slab_snapshot_page(struct slabs *slabs, page_id id, struct page_snapshot *snapshot)
{
    const struct pool *pool = slabs->pool;
    const struct page *page = &pool->pages[id];
    struct slab_class *class = &slabs->classes[load_relaxed(&page->class_id)];
    if (!class->id)
        return false;
    snapshot->class = class;
    snapshot->groups = 0;
    spinlock_lock(&class->lock);
    bool owned = load_relaxed(&page->class_id) == class->id;
    group_id group = owned ? page->first_group : GROUP_NONE;
    for (unsigned position = 0; group; group = class->nodes->groups[group].next, position++) {
        snapshot->group[snapshot->groups] = group;
        snapshot->used[snapshot->groups] =
            group_chunk_mask(class, position) & ~class->nodes->groups[group].free;
        snapshot->groups += snapshot->used[snapshot->groups] != 0;
    }
    spinlock_unlock(&class->lock);
    return owned;
}

size_t slab_snapshot_nodes(const struct page_snapshot *snapshot, unsigned at, node_id *nodes)
{
    size_t count = 0;
    for (uint64_t used = snapshot->used[at]; used; used &= used - 1)
        nodes[count++] = snapshot->group[at] * GROUP_NODES + __builtin_ctzll(used);
    return count;
}

node_id slab_sample(struct slabs *slabs, struct slab_class *class, uint64_t *random)
{
    const struct pool *pool = slabs->pool;
    node_id node = NODE_NONE;
    spinlock_lock(&class->lock);
    if (class->listed_pages) {
        page_id page = class->pages[random_below(random, class->listed_pages)];
        uint32_t chunk = random_below(random, class->chunks_per_page);
        group_id group = pool->pages[page].first_group;
        for (; chunk >= GROUP_NODES; chunk -= GROUP_NODES)
            group = class->nodes->groups[group].next;
        if (!(class->nodes->groups[group].free >> chunk & 1))
            node = group * GROUP_NODES + chunk;
    }
    spinlock_unlock(&class->lock);
    return node;
}

/* Looks only at the pages that got a free chunk most recently: eviction has just been emptying
 * those. */
static page_id emptiest_page(const struct pool *pool, const struct slab_class *class)
{
    page_id best = class->pages[0];
    for (uint32_t back = 1; back <= MIN_OF(class->open_pages, DRAIN_CANDIDATES); back++) {
        page_id page = class->pages[class->open_pages - back];
        if (pool->pages[page].free_chunks > pool->pages[best].free_chunks)
            best = page;
    }
    return best;
}

page_id slab_begin_drain(struct slabs *slabs, struct slab_class *class, bool only_surplus,
                         uint64_t *random)
{
    page_id page = PAGE_NONE;
    spinlock_lock(&class->lock);
    if (class->listed_pages && (!only_surplus || load_relaxed(&class->has_surplus))) {
        page = random ? class->pages[random_below(random, class->listed_pages)]
                      : emptiest_page(slabs->pool, class);
        unlist_page(slabs, class, &slabs->pool->pages[page]);
    }
    spinlock_unlock(&class->lock);
    return page;
}

void slab_cancel_drain(struct slabs *slabs, struct slab_class *class, page_id page)
{
    spinlock_lock(&class->lock);
    list_page(slabs, class, page);
    spinlock_unlock(&class->lock);
}

void slab_finish_drain(struct slabs *slabs, struct slab_class *class, page_id id)
{
    struct page *page = &slabs->pool->pages[id];
    spinlock_lock(&class->lock);
    assert(page->draining && page->free_chunks == class->chunks_per_page);
    retire_groups(class, page->first_group);
    store_relaxed(&page->class_id, 0);
    count_pages(slabs, class, -1);
    spinlock_unlock(&class->lock);
    pool_free_page(slabs->pool, id);
}

/* Needs no lock. */
static bool group_is_idle(const struct policy *policy, group_id group)
{
    for (unsigned at = 0; policy && policy->type->is_idle && at < GROUP_NODES; at++)
        if (!policy->type->is_idle(policy, group * GROUP_NODES + at))
            return false;
    return true;
}

unsigned slab_free_retired(struct slab_class *class)
{
    group_id groups[RETIRED_SLICE];
    unsigned freed = 0;
    for (unsigned left = MIN_OF(load_relaxed(&class->retired_count), RETIRED_SLICE); left; left--) {
        spinlock_lock(&class->lock);
        group_id group = pop_retired_group(class);
        bool idle = group && group_is_idle(class->policy, group);
        if (group && !idle)
            retire_group(class, group);
        spinlock_unlock(&class->lock);
        if (idle)
            groups[freed++] = group;
    }
    nodes_free_groups(class->nodes, groups, freed);
    return freed;
}
