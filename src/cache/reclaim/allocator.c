#include "cache/reclaim/allocator.h"

#include <sched.h>

#include "cache/reclaim/tier.h"
#include "cache/table/body.h"

enum {
    RESERVE_DIVISOR = 256, /* the reserve is this part of the limit, */
    RESERVE_PAGES_MAX = 8, /* but no more than this */
    CRAWLS_MAX = 8,        /* pages that one store searches for garbage */
    MOVES_MAX = 4,         /* pages that it frees to bring the budget back within the limit */
    FAILURES_MAX = 4,      /* tries in which it finds nothing, before it overdraws the budget */
    PINNED_DIVISOR = 8,    /* with less than this part of the limit pinned, no store is refused */
    DEBT_DIVISOR = 8,      /* this part of the limit may be borrowed for a disk tier */
    REPAY_DIVISOR = 32,    /* see repay_for_stubs() */
    KEPT_DIVISOR = 8,      /* at most this part of the limit is kept free for large stores */
};

#define DEEP_DEBT_BYTES (64 << 20)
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
    struct slab_class *class; /* of the chunk */
    struct slab_class *owner; /* of the item: the same, unless the chunk is a piece */
    unsigned crawls;
    unsigned moves; /* pages freed */
    bool repaid;
    bool held_up; /* the disk tier was behind, so its values could not make room */
};

static bool take_from_reserve(const struct search *search)
{
    if (!slab_grow(&search->session->table->slabs, search->class, 0))
        return false;
    wakeup_signal(search->allocator->upkeep);
    return true;
}

/* While the budget is overdrawn, a freed page only pays back some of the debt. After a few, the
 * store takes one all the same. A deep debt, as from a lowered limit, is left to upkeep: a few
 * pages would not end it, and would make every batch of stores wait for them. */
static bool use_freed_page(struct search *search)
{
    struct table *table = search->session->table;
    bool deep = budget_room(&table->budget) < -(int64_t)DEEP_DEBT_BYTES;
    search->moves++;
    if (slab_grow(&table->slabs, search->class, search->moves < MOVES_MAX && !deep ? 0 : ANY_ROOM))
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

static bool borrow_page(const struct search *search)
{
    struct table *table = search->session->table;
    return slab_grow(&table->slabs, search->class,
                     -load_relaxed(&table->budget.limit) / DEBT_DIVISOR);
}

/* While the disk tier is behind, the memory is in its write buffers, or in values that cannot leave
 * yet. It comes back, and stores that have not begun wait for that. So those under way overdraw the
 * budget, rather than push out the small items of other classes. */
static bool borrow_for_disk(struct search *search)
{
    search->held_up |= evictor_is_held_up(search->allocator->evictor);
    return search->held_up && borrow_page(search);
}

/* Each victim that goes to the disk leaves a stub, whose page overdraws the budget. Upkeep pays
 * that back. If it falls behind, the stores that cause the debt each free a page too. */
static __attribute__((noinline)) void repay_for_stubs(struct search *search)
{
    const struct evictor *evictor = search->allocator->evictor;
    const struct budget *budget = &search->session->table->budget;
    if (search->repaid || budget_room(budget) > -load_relaxed(&budget->limit) / REPAY_DIVISOR ||
        evictor_is_held_up(evictor) || !tier_takes_class(evictor->tier, search->owner))
        return;
    search->repaid = true;
    mover_take_page(search->allocator->mover, search->session, NULL, false);
}

static bool evict_somewhere(struct search *search, bool insist)
{
    struct allocator *allocator = search->allocator;
    struct session *session = search->session;
    struct slab_class *owner = search->owner;
    if (unlikely(allocator->evictor->tier))
        repay_for_stubs(search);
    bool has_page = load_relaxed(&owner->page_count);
    if (!has_page || division_deserves_page(allocator->division, session, owner)) {
        if (take_from_reserve(search))
            return true;
        if (has_page && mover_take_in_hurry(allocator->mover, session, owner) &&
            use_freed_page(search))
            return true;
    }
    if (has_page &&
        evictor_run(allocator->evictor, session, owner, load_relaxed(&owner->batch), 0)) {
        /* The victim may have had no piece of the size that we need. Its others then help only by
         * adding up to a page. */
        if (owner != search->class)
            session_return_chunks(session, owner);
        return true;
    }
    return sessions_empty_magazines(session->table, search->class) || take_from_reserve(search) ||
           borrow_for_disk(search) ||
           (mover_take_page(allocator->mover, session, owner, insist) && use_freed_page(search));
}

static bool empty_all_magazines(struct table *table)
{
    bool any = false;
    for (unsigned id = 1; id <= table->slabs.last_piece; id++)
        any |= sessions_empty_magazines(table, &table->slabs.classes[id]);
    return any;
}

/* Nothing can be freed now. Unless transfers are to blame, the memory is in chunks that other
 * threads have taken, in nodes that upkeep has yet to free, in the value being replaced, or on its
 * way to the disk: all soon come back. With a disk tier, few transfers can be enough to take all
 * that the keys leave, so they are blamed only once there is a debt. */
static bool overdraw(const struct search *search, int64_t own_pins)
{
    const struct allocator *allocator = search->allocator;
    struct table *table = search->session->table;
    int64_t pinned = sessions_sum_pinned(table) - own_pins;
    wakeup_signal(allocator->upkeep);
    if (allocator->never_evict)
        return false;
    if (search->held_up || pinned < load_relaxed(&table->budget.limit) / PINNED_DIVISOR)
        return slab_grow(&table->slabs, search->class, ANY_ROOM);
    return allocator->evictor->tier && borrow_page(search);
}

static node_id search_for_chunk(struct allocator *allocator, struct session *session,
                                struct slab_class *class, struct slab_class *owner,
                                int64_t own_pins)
{
    struct table *table = session->table;
    struct search search = {
        .allocator = allocator, .session = session, .class = class, .owner = owner};
    for (unsigned failures = 0;;) {
        node_id node = magazine_take(session_magazine(session, class), &table->slabs, class);
        if (node)
            return node;
        if (slab_grow(&table->slabs, class, allocator_reserve(allocator, table))) {
            if (pool_lacks_prepared_pages(&table->pool))
                wakeup_signal(allocator->upkeep);
            continue;
        }
        if (unlikely(allocator->importing))
            return NODE_NONE;
        if (find_garbage(&search) ||
            (!allocator->never_evict && evict_somewhere(&search, failures > 0)))
            continue;
        if (++failures > FAILURES_MAX) {
            if (!overdraw(&search, own_pins))
                return NODE_NONE;
        } else if (!empty_all_magazines(table)) {
            if (allocator->never_evict && !load_relaxed(&class->free_chunks) &&
                !load_relaxed(&table->slabs.surplus_classes))
                return NODE_NONE;
            sched_yield();
        }
    }
}

node_id allocator_take_chunk(struct allocator *allocator, struct session *session,
                             struct slab_class *class, int64_t own_pins)
{
    return search_for_chunk(allocator, session, class, class, own_pins);
}

/* Replacing or evicting a large item frees pieces that fill whole pages. The mover would take them
 * for a surplus and give them away, just before the next large store needs them again. So as many
 * are kept as a recent body needed. */
static void keep_pieces(struct table *table, struct slab_class *class, uint32_t missing)
{
    uint64_t most = load_relaxed(&table->budget.limit) / KEPT_DIVISOR;
    uint64_t pieces = class->chunks_per_page == 1 ? MIN_OF(missing, most) / class->chunk_size : 1;
    if (pieces > load_relaxed(&class->kept_chunks))
        slab_keep_chunks(&table->slabs, class, pieces);
}

piece_id allocator_take_piece(struct allocator *allocator, struct session *session,
                              struct slab_class *class, uint32_t missing, int64_t own_pins)
{
    struct table *table = session->table;
    struct slab_class *pieces =
        slabs_piece_class(&table->slabs, body_next_piece_size(&table->pool, missing));
    keep_pieces(table, pieces, missing);
    return search_for_chunk(allocator, session, pieces, class, own_pins);
}
