/* Frees a page by moving its items to other chunks of their class. What must go to make room is the
 * policy's choice, so a hot item does not die of the page that it happened to be on. Each item
 * moves under its own shard's lock, and any number of threads may each be emptying a page. */
#include <sched.h>

#include "cache/reclaim/reclaim.h"
#include "cache/table/chain.h"

enum {
    DRAIN_ROUNDS = 12, /* to wait for chunks that other threads have in hand */
    PAGE_TRIES = 4,
    HURRIED_STEPS = 32 << 10,
    STUCK_TICKS = TICKS_PER_SECOND / 4,
};

enum move_result {
    MOVE_DONE,
    MOVE_BUSY, /* the chunk is in another thread's hand, or has just become free */
    MOVE_NO_ROOM,
    MOVE_PINNED,
};

struct drain {
    struct cache_session *session;
    struct slab_class *class;
    bool may_evict;
    uint32_t grace;
    uint64_t last_step; /* of the policy's sweeps: evict no further */
};

static void return_own_chunks(const struct drain *drain)
{
    magazine_empty(session_magazine(drain->session, drain->class), &drain->session->cache->slabs,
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
    bool freed = drain->may_evict && !is_overdue(drain) &&
                 evict_items(drain->session, drain->class, wanted, drain->grace);
    return_own_chunks(drain);
    return freed;
}

/* Under the lock. `from` is the entry's own chunk, which the caller has claimed, or a link of it.
 */
static void copy_chunk(struct cache_session *session, struct entry *entry, node_id from, node_id to)
{
    struct cache *cache = session->cache;
    bool chained = engine_is_chained(cache, entry->class->id);
    memcpy(pool_chunk(&cache->pool, to), pool_chunk(&cache->pool, from),
           chained ? LINK_SIZE : entry_size(cache, entry));

    struct shard *shard = index_shard(&cache->index, entry->hash);
    shard_write_begin(shard);
    if (chained)
        chain_relink(cache, from, to);
    if (from == entry->node)
        index_replace(&entry->probe, to);
    shard_write_end(shard);
    if (from != entry->node)
        return;

    store_relaxed(engine_last_use(cache, to), load_relaxed(engine_last_use(cache, from)));
    store_relaxed(engine_last_use(cache, from), 0);
    entry_set_node(cache, entry, to);
    entry_enlist(session, entry, from);
    expiry_note(cache, entry->item, entry->item->expires);
}

/* Under the lock. A link that names a stored head belongs to that chain (see chain_free()). */
static enum move_result move_live_chunk(struct cache_session *session, struct entry *entry,
                                        node_id from)
{
    struct cache *cache = session->cache;
    struct slab_class *class = entry->class;
    if (engine_is_chained(cache, class->id)) {
        if (chain_guess_head(cache, from) != entry->node)
            return MOVE_BUSY;
        if (chain_is_pinned(cache, entry->node))
            return MOVE_PINNED;
    }
    node_id to = magazine_take(session_magazine(session, class), &cache->slabs, class);
    if (!to)
        return MOVE_NO_ROOM;
    if (from == entry->node && !entry_claim(entry)) {
        slab_return_chunks(&cache->slabs, class, &to, 1);
        return MOVE_BUSY;
    }
    copy_chunk(session, entry, from, to);
    slab_return_chunks(&cache->slabs, class, &from, 1);
    session_count(session, class->id, CACHE_REASSIGN_RESCUES);
    return MOVE_DONE;
}

static enum move_result move_chunk(const struct drain *drain, node_id from, node_id owner,
                                   uint64_t hash)
{
    struct cache_session *session = drain->session;
    enum move_result result = MOVE_BUSY;
    struct entry entry;
    bool garbage = false;
    entry_lock(session, hash);
    if (entry_find_node(session->cache, hash, owner, &entry) && entry.class == drain->class) {
        if (entry_state(session, &entry) == ENTRY_LIVE) {
            result = move_live_chunk(session, &entry, from);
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
    const struct cache *cache = drain->session->cache;
    bool chained = engine_is_chained(cache, drain->class->id);
    node_id owners[GROUP_NODES];
    uint64_t hashes[GROUP_NODES];
    for (size_t at = 0; at < count; at++)
        owners[at] = chained ? chain_guess_head(cache, nodes[at]) : nodes[at];
    entry_guess_hashes(cache, owners, count, hashes);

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
    struct cache *cache = drain->session->cache;
    for (unsigned round = 0; round < DRAIN_ROUNDS; round++) {
        sessions_empty_magazines(cache, drain->class);
        struct page_census census;
        if (!slab_census(&cache->slabs, page, &census))
            return false;
        if (!census.groups) {
            /* A node's commit may have been put off until just before its removal. */
            sessions_empty_magazines(cache, drain->class);
            return true;
        }
        if (round > 1)
            sched_yield();
        for (unsigned group = 0; group < census.groups; group++) {
            node_id nodes[GROUP_NODES];
            if (!move_group(drain, nodes, slab_census_nodes(&census, group, nodes)))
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
    struct cache_session *session = drain->session;
    struct cache *cache = session->cache;
    struct slab_class *class = drain->class;
    int64_t start = clock_precise();
    sessions_empty_magazines(cache, class);
    evict_page_worth(drain);

    bool freed = false;
    for (unsigned tries = 0; !freed && tries < PAGE_TRIES && !is_overdue(drain); tries++) {
        page_id page = slab_begin_drain(&cache->slabs, class, !drain->may_evict,
                                        tries ? &session->random : NULL);
        if (page == PAGE_NONE)
            break;
        freed = empty_page(drain, page);
        if (freed)
            slab_finish_drain(&cache->slabs, class, page);
        else
            slab_cancel_drain(&cache->slabs, class, page);
        session_count(session, class->id, freed ? CACHE_SLABS_MOVED : CACHE_REASSIGN_BUSY_ITEMS);
    }
    return_own_chunks(drain);
    demand_sample(session, class);
    raise_relaxed(&cache->longest_move_ns, clock_precise() - start);
    upkeep_wake(cache);
    return freed;
}

bool mover_compact(struct cache_session *session, const struct slab_class *taker)
{
    struct cache *cache = session->cache;
    if (!load_relaxed(&cache->slabs.spare_classes))
        return false;
    uint64_t ticks = load_relaxed(&cache->ticks);
    for (unsigned id = 1; id <= cache->slabs.chained; id++) {
        struct slab_class *class = &cache->slabs.classes[id];
        _Atomic uint64_t *stuck_until = &cache->demand[id].stuck_until;
        if (class == taker || !load_relaxed(&class->spare) || ticks < load_relaxed(stuck_until))
            continue;
        if (free_one_page(&(struct drain){.session = session, .class = class}))
            return true;
        /* Only pins last; a chunk in another thread's hand is no reason to evict for a while. */
        if (engine_is_chained(cache, id) && load_relaxed(&cache->pinned_bytes))
            store_relaxed(stuck_until, ticks + STUCK_TICKS);
    }
    return false;
}

/* Among equals, the class with the most pages. */
static struct slab_class *coldest_class(const struct cache *cache, const bool *excluded)
{
    struct slab_class *coldest = NULL;
    uint64_t greatest = 0;
    for (unsigned id = 1; id <= cache->slabs.chained; id++) {
        uint32_t pages = load_relaxed(&cache->slabs.classes[id].page_count);
        uint64_t rank = (uint64_t)load_relaxed(&cache->demand[id].coldness) << 32 | pages;
        if (pages && !excluded[id] && rank > greatest) {
            greatest = rank;
            coldest = &cache->slabs.classes[id];
        }
    }
    return coldest;
}

static struct drain evicting_drain(struct cache_session *session, struct slab_class *class,
                                   bool insist)
{
    /* A class gives way for its old items. CLOCK might offer one that was stored just now. */
    uint32_t coldness = load_relaxed(&session->cache->demand[class->id].coldness);
    uint32_t grace = insist ? 0 : MIN_OF((coldness + 3) / 8, TICKS_PER_SECOND);
    return (struct drain){.session = session, .class = class, .may_evict = true, .grace = grace};
}

bool mover_take_coldest(struct cache_session *session, const struct slab_class *taker, bool insist)
{
    demand_survey(session);
    bool tried[CACHE_CLASSES_MAX] = {false};
    if (taker)
        tried[taker->id] = true;
    for (struct slab_class *class; (class = coldest_class(session->cache, tried));) {
        struct drain drain = evicting_drain(session, class, insist);
        if (free_one_page(&drain))
            return true;
        tried[class->id] = true;
    }
    return false;
}

/* Where every counter is high, CLOCK needs many turns for a page's worth: that is left to upkeep.
 */
bool mover_take_in_passing(struct cache_session *session, const struct slab_class *taker)
{
    struct cache *cache = session->cache;
    bool excluded[CACHE_CLASSES_MAX] = {false};
    excluded[taker->id] = true;
    struct slab_class *class = coldest_class(cache, excluded);
    uint64_t ticks = load_relaxed(&cache->ticks);
    if (!class || ticks < load_relaxed(&cache->demand[class->id].slow_until))
        return false;
    struct drain drain = evicting_drain(session, class, false);
    drain.last_step = sweep_steps(class) + HURRIED_STEPS;
    if (free_one_page(&drain))
        return true;
    if (is_overdue(&drain))
        store_relaxed(&cache->demand[class->id].slow_until, ticks + 1);
    else
        demand_excuse(session, class);
    return false;
}
