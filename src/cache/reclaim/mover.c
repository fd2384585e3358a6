#include "cache/reclaim/mover.h"

#include "cache/reclaim/drain.h"

enum {
    PAGE_TRIES = 4,
    PIECE_PAGE_TRIES = 16, /* many of those may be pinned, and that is quick to see */
    HURRIED_STEPS = 32 << 10,
    STUCK_TICKS = TICKS_PER_SECOND / 4,
};

/* One attempt to get a page from a class. */
struct move {
    struct mover *mover;
    struct session *session;
    struct slab_class *class;
    bool may_evict;
    uint32_t min_idle;
    uint64_t last_step; /* if set, eviction stops once the policy's count of steps is past it */
};

static uint64_t sweep_steps(const struct slab_class *class)
{
    struct policy_stats stats = {0};
    class->policy->type->stats(class->policy, &stats);
    return stats.steps;
}

static bool is_overdue(const struct move *move)
{
    return move->last_step && move->class->policy && sweep_steps(move->class) > move->last_step;
}

static bool evict_some(void *context, size_t wanted)
{
    const struct move *move = context;
    bool freed =
        move->may_evict && !is_overdue(move) &&
        evictor_run(move->mover->evictor, move->session, move->class, wanted, move->min_idle);
    session_return_chunks(move->session, move->class);
    return freed;
}

/* Evicting first shows which page is cheapest to empty: often the victims all lie on one. */
static void evict_page_worth(struct move *move)
{
    const struct slab_class *class = move->class;
    for (uint32_t left = class->chunks_per_page; left;) {
        uint64_t free_chunks = load_relaxed(&class->free_chunks);
        if (free_chunks >= class->chunks_per_page)
            return;
        uint32_t wanted = MIN_OF(class->chunks_per_page - free_chunks, POLICY_BATCH_MAX);
        if (!evict_some(move, wanted))
            return;
        left -= MIN_OF(left, wanted);
    }
}

/* Frees one of the class's own pages. */
static bool free_page(struct move *move)
{
    struct session *session = move->session;
    struct slabs *slabs = &session->table->slabs;
    struct slab_class *class = move->class;
    int64_t start = clock_precise();
    sessions_empty_magazines(session->table, class);
    evict_page_worth(move);

    struct drain drain = {session, class, move->mover->crawler, evict_some, move};
    unsigned most_tries = class->policy ? PAGE_TRIES : PIECE_PAGE_TRIES;
    bool freed = false;
    for (unsigned tries = 0; !freed && tries < most_tries && !is_overdue(move); tries++) {
        page_id page =
            slab_begin_drain(slabs, class, !move->may_evict, tries ? &session->random : NULL);
        if (page == PAGE_NONE)
            break;
        freed = drain_page(&drain, page);
        if (freed)
            slab_finish_drain(slabs, class, page);
        else
            slab_cancel_drain(slabs, class, page);
        session_count(session, class->id, freed ? CACHE_SLABS_MOVED : CACHE_REASSIGN_BUSY_ITEMS);
    }
    session_return_chunks(session, class);
    if (class->policy)
        division_note_move(move->mover->division, session, class);
    raise_relaxed(&move->mover->longest_move_ns, clock_precise() - start);
    wakeup_signal(move->mover->upkeep);
    return freed;
}

bool mover_compact(struct mover *mover, struct session *session, const struct slab_class *taker)
{
    struct table *table = session->table;
    if (!load_relaxed(&table->slabs.surplus_classes))
        return false;
    uint64_t ticks = timeline_ticks(&table->time);
    /* From the largest pieces down: the fewer chunks a page has, the less there is to move. */
    for (unsigned id = table->slabs.last_piece; id; id--) {
        struct slab_class *class = &table->slabs.classes[id];
        _Atomic uint64_t *again_at = &mover->classes[id].compact_again_at;
        if (class == taker || !load_relaxed(&class->has_surplus) || ticks < load_relaxed(again_at))
            continue;
        if (free_page(&(struct move){.mover = mover, .session = session, .class = class}))
            return true;
        /* A pin may last for seconds, so trying again at once is useless. Any other obstacle is
         * gone in a moment, and leaving the class alone for that would cause needless evictions. */
        if (!class->policy && load_relaxed(&class->has_surplus) && sessions_sum_pinned(table))
            store_relaxed(again_at, ticks + STUCK_TICKS);
    }
    return false;
}

/* Most of a large class's memory is in pieces, on pages that it shares with the other large
 * classes. So it evicts until the pieces of some size add up to a page. Each size can take up
 * almost a page before that happens; once more than that has been freed, pins must be in the way,
 * and evicting further would not help. */
static bool free_page_of_large_class(struct move *move)
{
    struct table *table = move->session->table;
    uint64_t piece_classes = table->slabs.last_piece - table->slabs.last_large;
    uint64_t before = sessions_sum_class_bytes(table, move->class);
    uint64_t most = (2 * piece_classes + 1) * pool_page_size(&table->pool);
    bool freed;
    while (!(freed = mover_compact(move->mover, move->session, NULL)) &&
           sessions_sum_class_bytes(table, move->class) + most > before && evict_some(move, 1))
        continue;
    division_note_move(move->mover->division, move->session, move->class);
    return freed;
}

static bool take_page(struct move *move)
{
    return slabs_is_large(&move->session->table->slabs, move->class)
               ? free_page_of_large_class(move)
               : free_page(move);
}

/* The free pieces that are kept for the next large stores are the last thing to go. */
static bool take_kept_pieces(struct mover *mover, struct session *session)
{
    struct slabs *slabs = &session->table->slabs;
    for (unsigned id = slabs->last_large + 1; id <= slabs->last_piece; id++) {
        sessions_empty_magazines(session->table, &slabs->classes[id]);
        slab_keep_chunks(slabs, &slabs->classes[id], 0);
        store_relaxed(&mover->classes[id].compact_again_at, 0);
    }
    return mover_compact(mover, session, NULL);
}

static struct move evicting_move(struct mover *mover, struct session *session, struct donor donor)
{
    return (struct move){.mover = mover,
                         .session = session,
                         .class = donor.class,
                         .may_evict = true,
                         .min_idle = donor.fresh_ticks};
}

bool mover_take_page(struct mover *mover, struct session *session, const struct slab_class *taker,
                     bool insist)
{
    bool tried[CACHE_CLASSES_MAX] = {false};
    if (taker)
        tried[taker->id] = true;
    for (;;) {
        struct donor donor = division_pick_donor(mover->division, session, tried, insist);
        if (!donor.class)
            return take_kept_pieces(mover, session);
        struct move move = evicting_move(mover, session, donor);
        if (take_page(&move))
            return true;
        tried[donor.class->id] = true;
    }
}

/* Where every counter is high, CLOCK goes round many times before it has a page's worth of victims.
 * The worker stops after HURRIED_STEPS, and upkeep finishes the job. */
bool mover_take_in_hurry(struct mover *mover, struct session *session,
                         const struct slab_class *taker)
{
    struct table *table = session->table;
    bool excluded[CACHE_CLASSES_MAX] = {false};
    excluded[taker->id] = true;
    struct donor donor = division_pick_donor(mover->division, session, excluded, false);
    struct slab_class *class = donor.class;
    uint64_t ticks = timeline_ticks(&table->time);
    if (!class || ticks < load_relaxed(&mover->classes[class->id].hurry_again_at))
        return false;
    struct move move = evicting_move(mover, session, donor);
    move.last_step = sweep_steps(class) + HURRIED_STEPS;
    if (take_page(&move))
        return true;
    if (is_overdue(&move))
        store_relaxed(&mover->classes[class->id].hurry_again_at, ticks + 1);
    else
        division_skip(mover->division, table, class);
    return false;
}
