#include "cache/reclaim/allocator.h"

#include <sched.h>

#include "cache/table/chain.h"

enum {
    RESERVE_DIVISOR = 128, /* the reserve is this part of the limit, */
    RESERVE_PAGES_MAX = 8, /* but no more than this */
    CRAWLS_MAX = 8,        /* pages that one store searches for garbage */
    MOVES_MAX = 4,         /* pages that it frees to bring the budget back within the limit */
    FAILURES_MAX = 4,      /* rounds in which it finds nothing, before it overdraws the budget */
    PINNED_DIVISOR = 8,    /* with less than this part of the limit pinned, no store is refused */
    KEPT_DIVISOR = 8, /* the chained class keeps at most this part of the limit free for itself */
};

#define ANY_ROOM INT64_MIN

int64_t allocator_reserve(const struct allocator *allocator, const struct table *table)
{
    int64_t page = pool_page_size(&table->pool);
    int64_t part = load_relaxed(&table->budget.limit) / RESERVE_DIVISOR;
    return allocator->never_evict ? 0 : MIN_OF(MAX_OF(part, page), RESERVE_PAGES_MAX * page);
}

struct search {
    struct allocator *allocator;
    struct session *session;
    struct slab_class *class;
    unsigned crawls;
    unsigned moves; /* pages freed */
};

static bool take_from_reserve(const struct search *search)
{
    if (!slab_grow(&search->session->table->slabs, search->class, 0))
        return false;
    wakeup_signal(search->allocator->upkeep);
    return true;
}

/* While the budget is overdrawn, a freed page only pays back some of the debt. After a few, the
 * store takes one all the same: a large debt, as from a lowered limit, is for upkeep to pay. */
static bool use_freed_page(struct search *search)
{
    struct table *table = search->session->table;
    search->moves++;
    if (slab_grow(&table->slabs, search->class, search->moves < MOVES_MAX ? 0 : ANY_ROOM))
        search->moves = 0;
    return search->moves <= MOVES_MAX;
}

static bool find_garbage(struct search *search)
{
    struct table *table = search->session->table;
    if (load_relaxed(&table->slabs.surplus_classes) && take_from_reserve(search))
        return true;
    if (mover_compact(search->allocator->mover, search->session, search->class))
        return use_freed_page(search);
    return search->crawls++ < CRAWLS_MAX &&
           crawler_run_for_memory(search->allocator->crawler, search->session);
}

static bool evict_somewhere(struct search *search, bool insist)
{
    struct session *session = search->session;
    struct slab_class *class = search->class;
    struct allocator *allocator = search->allocator;
    bool has_page = load_relaxed(&class->page_count);
    if (!has_page || ages_class_deserves_page(allocator->ages, session, class)) {
        if (take_from_reserve(search))
            return true;
        if (has_page && mover_take_in_hurry(allocator->mover, session, class) &&
            use_freed_page(search))
            return true;
    }
    if (has_page &&
        (evictor_run(allocator->evictor, session, class, load_relaxed(&class->batch), 0) ||
         sessions_empty_magazines(session->table, class)))
        return true;
    return take_from_reserve(search) ||
           (mover_take_coldest(allocator->mover, session, class, insist) && use_freed_page(search));
}

static bool empty_all_magazines(struct table *table)
{
    bool any = false;
    for (unsigned id = 1; id <= table->slabs.chained; id++)
        any |= sessions_empty_magazines(table, &table->slabs.classes[id]);
    return any;
}

/* Nothing can be freed now. Unless transfers are to blame, the memory is in chunks that other
 * threads have taken, in nodes that upkeep has yet to free, or in the value being replaced: all
 * soon come back. */
static bool overdraw(const struct allocator *allocator, struct table *table,
                     struct slab_class *class, int64_t own_pin)
{
    int64_t pinned = load_relaxed(&table->pinned_bytes) - own_pin;
    wakeup_signal(allocator->upkeep);
    return !allocator->never_evict &&
           pinned < load_relaxed(&table->budget.limit) / PINNED_DIVISOR &&
           slab_grow(&table->slabs, class, ANY_ROOM);
}

node_id allocator_take_chunk(struct allocator *allocator, struct session *session,
                             struct slab_class *class, int64_t own_pin)
{
    struct table *table = session->table;
    struct search search = {.allocator = allocator, .session = session, .class = class};
    for (unsigned failures = 0;;) {
        node_id node = magazine_take(session_magazine(session, class), &table->slabs, class);
        if (node)
            return node;
        if (slab_grow(&table->slabs, class, allocator_reserve(allocator, table)) ||
            find_garbage(&search) ||
            (!allocator->never_evict && evict_somewhere(&search, failures > 0)))
            continue;
        if (++failures > FAILURES_MAX) {
            if (!overdraw(allocator, table, class, own_pin))
                return NODE_NONE;
        } else if (!empty_all_magazines(table)) {
            if (allocator->never_evict && !load_relaxed(&class->free_chunks) &&
                !load_relaxed(&table->slabs.surplus_classes))
                return NODE_NONE;
            sched_yield();
        }
    }
}

/* Links come in batches, so that the misses on their trailers overlap. */
static node_id take_links(struct allocator *allocator, struct session *session, uint32_t links,
                          int64_t own_pin)
{
    struct table *table = session->table;
    struct slab_class *class = &table->slabs.classes[table->slabs.chained];
    node_id head = NODE_NONE, last = NODE_NONE;
    while (links) {
        node_id batch[MAGAZINE_SIZE];
        uint32_t wanted = MIN_OF(links, MAGAZINE_SIZE), count = 0;
        while (count < wanted &&
               (batch[count] = allocator_take_chunk(allocator, session, class, own_pin)))
            count++;
        for (uint32_t at = 0; at < count; at++)
            prefetch_for_write(chain_trailer(table, batch[at]));
        for (uint32_t at = 0; at < count; last = batch[at++])
            chain_add_link(table, last, batch[at]);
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

/* Replacing or evicting a large item frees many links at once. The mover would take them for a
 * surplus and give their pages away, just before the next large store needs them again. */
static void keep_room_for_chain(struct table *table, uint32_t size)
{
    struct slab_class *class = &table->slabs.classes[table->slabs.chained];
    uint64_t most = load_relaxed(&table->budget.limit) / KEPT_DIVISOR / LINK_SIZE;
    uint64_t links = MIN_OF(2 * (uint64_t)chain_links(size), most);
    if (links > load_relaxed(&class->kept_chunks))
        slab_keep_chunks(&table->slabs, class, links);
}

node_id allocator_take_chain(struct allocator *allocator, struct session *session, uint32_t size,
                             int64_t own_pin)
{
    struct table *table = session->table;
    keep_room_for_chain(table, size);
    bool large = size > load_relaxed(&table->budget.limit) / 4 / table->slabs.threads;
    if (large)
        pthread_mutex_lock(&allocator->large_chain_lock);
    node_id head = take_links(allocator, session, chain_links(size), own_pin);
    if (large)
        pthread_mutex_unlock(&allocator->large_chain_lock);
    return head;
}
