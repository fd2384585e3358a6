#include "cache/reclaim/mover.h"

#include <sched.h>

#include "cache/table/chain.h"

enum {
    DRAIN_ROUNDS = 12, /* to wait for chunks that other threads have taken */
    PAGE_TRIES = 4,
    HURRIED_STEPS = 32 << 10,
    STUCK_TICKS = TICKS_PER_SECOND / 4,
};

enum move_result {
    MOVE_DONE,
    MOVE_BUSY, /* another thread has taken the chunk, or it has just become free */
    MOVE_NO_ROOM,
    MOVE_PINNED,
};

struct drain {
    struct mover *mover;
    struct session *session;
    struct slab_class *class;
    bool may_evict;
    uint32_t min_idle;
    uint64_t last_step; /* if set, eviction stops once the policy's count of steps is past it */
};

static void return_own_chunks(const struct drain *drain)
{
    magazine_empty(session_magazine(drain->session, drain->class), &drain->session->table->slabs,
                   drain->class);
}

static uint64_t sweep_steps(const struct slab_class *class)
{
    struct policy_stats stats = {0};
    class->policy->type->stats(class->policy, &stats);
    return stats.steps;
}

static bool is_overdue(const struct drain *drain)
{
    return drain->last_step && sweep_steps(drain->class) > drain->last_step;
}

static bool evict_some(const struct drain *drain, size_t wanted)
{
    bool freed =
        drain->may_evict && !is_overdue(drain) &&
        evictor_run(drain->mover->evictor, drain->session, drain->class, wanted, drain->min_idle);
    return_own_chunks(drain);
    return freed;
}

/* Under the lock. `from` is the entry's own chunk, which the caller has claimed, or a link of it.
 */
static void copy_chunk(struct mover *mover, struct session *session, struct entry *entry,
                       node_id from, node_id to)
{
    struct table *table = session->table;
    bool chained = table_is_chained(table, entry->class->id);
    memcpy(pool_chunk(&table->pool, to), pool_chunk(&table->pool, from),
           chained ? LINK_SIZE : entry_size(table, entry));

    struct shard *shard = index_shard(&table->index, entry->hash);
    shard_write_begin(shard);
    if (chained)
        chain_relink(table, from, to);
    if (from == entry->node)
        index_replace(&entry->probe, to);
    shard_write_end(shard);
    if (from != entry->node)
        return;

    store_relaxed(table_last_use(table, to), load_relaxed(table_last_use(table, from)));
    store_relaxed(table_last_use(table, from), 0);
    entry_set_node(table, entry, to);
    entry_add_to_policy(session, entry, from);
    crawler_note_item(mover->crawler, &table->pool, entry->item, entry->item->expires);
}

/* Under the lock. A link that names a stored head belongs to that chain (see chain_free()). */
static enum move_result move_live_chunk(struct mover *mover, struct session *session,
                                        struct entry *entry, node_id from)
{
    struct table *table = session->table;
    struct slab_class *class = entry->class;
    if (table_is_chained(table, class->id)) {
        if (chain_guess_head(table, from) != entry->node)
            return MOVE_BUSY;
        if (chain_is_pinned(table, entry->node))
            return MOVE_PINNED;
    }
    node_id to = magazine_take(session_magazine(session, class), &table->slabs, class);
    if (!to)
        return MOVE_NO_ROOM;
    if (from == entry->node && !entry_claim(entry)) {
        slab_return_chunks(&table->slabs, class, &to, 1);
        return MOVE_BUSY;
    }
    copy_chunk(mover, session, entry, from, to);
    slab_return_chunks(&table->slabs, class, &from, 1);
    session_count(session, class->id, CACHE_REASSIGN_RESCUES);
    return MOVE_DONE;
}

static enum move_result move_chunk(const struct drain *drain, node_id from, node_id owner,
                                   uint64_t hash)
{
    struct session *session = drain->session;
    enum move_result result = MOVE_BUSY;
    struct entry entry;
    bool garbage = false;
    entry_lock(session, hash);
    if (entry_find_node(session->table, hash, owner, &entry) && entry.class == drain->class) {
        if (entry_state(session, &entry) == ENTRY_LIVE) {
            result = move_live_chunk(drain->mover, session, &entry, from);
        } else {
            entry_reclaim(session, &entry, CACHE_RECLAIMED);
            garbage = entry_claim(&entry);
        }
    }
    entry_unlock(session, hash);
    if (garbage) {
        entry_free(session, drain->class, owner);
        return_own_chunks(drain); /* or the next item might move into that very chunk */
    }
    return result;
}

/* Returns false if the page cannot be emptied now. */
static bool move_group(const struct drain *drain, const node_id *nodes, size_t count)
{
    const struct table *table = drain->session->table;
    bool chained = table_is_chained(table, drain->class->id);
    node_id owners[GROUP_NODES];
    uint64_t hashes[GROUP_NODES];
    for (size_t at = 0; at < count; at++)
        owners[at] = chained ? chain_guess_head(table, nodes[at]) : nodes[at];
    entry_guess_hashes(table, owners, count, hashes);

    for (size_t at = 0; at < count;) {
        enum move_result result = move_chunk(drain, nodes[at], owners[at], hashes[at]);
        if (result == MOVE_PINNED)
            return false;
        if (result != MOVE_NO_ROOM)
            at++;
        else if (!evict_some(drain, count - at))
            return false;
    }
    return true;
}

static bool empty_page(const struct drain *drain, page_id page)
{
    struct table *table = drain->session->table;
    for (unsigned round = 0; round < DRAIN_ROUNDS; round++) {
        sessions_empty_magazines(table, drain->class);
        struct page_snapshot snapshot;
        if (!slab_snapshot_page(&table->slabs, page, &snapshot))
            return false;
        if (!snapshot.groups) {
            /* A magazine may still have a commit pending for a node that has since been removed. It
             * must not reach the policy after the page has gone. */
            sessions_empty_magazines(table, drain->class);
            return true;
        }
        if (round > 1)
            sched_yield();
        for (unsigned group = 0; group < snapshot.groups; group++) {
            node_id nodes[GROUP_NODES];
            if (!move_group(drain, nodes, slab_snapshot_nodes(&snapshot, group, nodes)))
                return false;
        }
    }
    return false;
}

/* Evicting first shows which page is cheapest to empty: often the victims all lie on one. */
static void evict_page_worth(const struct drain *drain)
{
    const struct slab_class *class = drain->class;
    for (uint32_t left = class->chunks_per_page; left;) {
        uint64_t free_chunks = load_relaxed(&class->free_chunks);
        if (free_chunks >= class->chunks_per_page)
            return;
        uint32_t wanted = MIN_OF(class->chunks_per_page - free_chunks, POLICY_BATCH_MAX);
        if (!evict_some(drain, wanted))
            return;
        left -= MIN_OF(left, wanted);
    }
}

static bool free_one_page(const struct drain *drain)
{
    struct session *session = drain->session;
    struct table *table = session->table;
    struct slab_class *class = drain->class;
    int64_t start = clock_precise();
    sessions_empty_magazines(table, class);
    evict_page_worth(drain);

    bool freed = false;
    for (unsigned tries = 0; !freed && tries < PAGE_TRIES && !is_overdue(drain); tries++) {
        page_id page = slab_begin_drain(&table->slabs, class, !drain->may_evict,
                                        tries ? &session->random : NULL);
        if (page == PAGE_NONE)
            break;
        freed = empty_page(drain, page);
        if (freed)
            slab_finish_drain(&table->slabs, class, page);
        else
            slab_cancel_drain(&table->slabs, class, page);
        session_count(session, class->id, freed ? CACHE_SLABS_MOVED : CACHE_REASSIGN_BUSY_ITEMS);
    }
    return_own_chunks(drain);
    ages_sample(drain->mover->ages, session, class);
    raise_relaxed(&drain->mover->longest_move_ns, clock_precise() - start);
    wakeup_signal(drain->mover->upkeep);
    return freed;
}

bool mover_compact(struct mover *mover, struct session *session, const struct slab_class *taker)
{
    struct table *table = session->table;
    if (!load_relaxed(&table->slabs.surplus_classes))
        return false;
    uint64_t ticks = timeline_ticks(&table->time);
    for (unsigned id = 1; id <= table->slabs.chained; id++) {
        struct slab_class *class = &table->slabs.classes[id];
        _Atomic uint64_t *again_at = &mover->classes[id].compact_again_at;
        if (class == taker || !load_relaxed(&class->has_surplus) || ticks < load_relaxed(again_at))
            continue;
        if (free_one_page(&(struct drain){.mover = mover, .session = session, .class = class}))
            return true;
        /* A pin may last for seconds, so trying again at once is useless. Any other obstacle is
         * gone in a moment, and leaving the class alone for that would cause needless evictions. */
        if (table_is_chained(table, id) && load_relaxed(&table->pinned_bytes))
            store_relaxed(again_at, ticks + STUCK_TICKS);
    }
    return false;
}

/* Among equals, the class with the most pages. */
static struct slab_class *coldest_class(const struct ages *ages, const struct table *table,
                                        const bool *excluded)
{
    struct slab_class *coldest = NULL;
    uint64_t greatest = 0;
    for (unsigned id = 1; id <= table->slabs.chained; id++) {
        uint32_t pages = load_relaxed(&table->slabs.classes[id].page_count);
        uint64_t rank = (uint64_t)ages_coldness(ages, id) << 32 | pages;
        if (pages && !excluded[id] && rank > greatest) {
            greatest = rank;
            coldest = &table->slabs.classes[id];
        }
    }
    return coldest;
}

static struct drain evicting_drain(struct mover *mover, struct session *session,
                                   struct slab_class *class, bool insist)
{
    /* The class was picked because it has old items, but CLOCK may offer one that was stored just
     * now, before its client has read it back. Such victims are refused. */
    uint32_t coldness = ages_coldness(mover->ages, class->id);
    uint32_t min_idle = insist ? 0 : MIN_OF((coldness + 3) / 8, TICKS_PER_SECOND);
    return (struct drain){.mover = mover,
                          .session = session,
                          .class = class,
                          .may_evict = true,
                          .min_idle = min_idle};
}

bool mover_take_coldest(struct mover *mover, struct session *session,
                        const struct slab_class *taker, bool insist)
{
    ages_refresh(mover->ages, session);
    bool tried[CACHE_CLASSES_MAX] = {false};
    if (taker)
        tried[taker->id] = true;
    for (struct slab_class *class; (class = coldest_class(mover->ages, session->table, tried));) {
        struct drain drain = evicting_drain(mover, session, class, insist);
        if (free_one_page(&drain))
            return true;
        tried[class->id] = true;
    }
    return false;
}

/* Where every counter is high, CLOCK needs many turns for a page's worth: that is left to upkeep.
 */
bool mover_take_in_hurry(struct mover *mover, struct session *session,
                         const struct slab_class *taker)
{
    struct table *table = session->table;
    bool excluded[CACHE_CLASSES_MAX] = {false};
    excluded[taker->id] = true;
    struct slab_class *class = coldest_class(mover->ages, table, excluded);
    uint64_t ticks = timeline_ticks(&table->time);
    if (!class || ticks < load_relaxed(&mover->classes[class->id].hurry_again_at))
        return false;
    struct drain drain = evicting_drain(mover, session, class, false);
    drain.last_step = sweep_steps(class) + HURRIED_STEPS;
    if (free_one_page(&drain))
        return true;
    if (is_overdue(&drain))
        store_relaxed(&mover->classes[class->id].hurry_again_at, ticks + 1);
    else
        ages_skip_class(mover->ages, table, class);
    return false;
}
