#include "cache/reclaim/evictor.h"

#include "cache/reclaim/spill.h"
#include "cache/table/body.h"
#include "cache/table/entry.h"

enum {
    FRUITLESS_SWEEPS_MAX = 16,
    REUSED_BYTES = 3 * CACHE_LINE,
};

inline void evictor_report(const struct evictor *evictor, const struct table *table,
                           const struct entry *entry)
{
    if (unlikely(load_relaxed(&evictor->reporting))) {
        struct cache_item item;
        entry_describe(table, entry, &item);
        evictor->on_eviction(evictor->context, item_key((const char *)entry->item),
                             entry->item->key_length, &item);
    }
}

/* Out of line, so that the many victims that leave no ghost do not pay for its registers. */
static __attribute__((noinline, cold)) void leave_ghost(struct ghosts *ghosts,
                                                        const struct entry *entry)
{
    ghosts_add(ghosts, entry->class->id, entry->hash, entry_expires(entry));
}

static void count_eviction(const struct evictor *evictor, struct session *session,
                           const struct entry *entry, uint32_t last_use)
{
    struct table *table = session->table;
    unsigned id = entry->class->id;
    session_count(session, id, CACHE_EVICTIONS);
    if (entry_expires(entry) != CACHE_NEVER)
        session_count(session, id, CACHE_EVICTED_NONZERO);
    if (!(last_use & USE_FETCHED))
        session_count(session, id, CACHE_EVICTED_UNFETCHED);
    store_relaxed(&session->classes[id].last_eviction, timeline_stamp(&table->time));
    store_relaxed(&session->classes[id].victim_idle, timeline_idle_ticks(&table->time, last_use));
    if (unlikely(ghosts_samples(evictor->ghosts, id, entry->hash)))
        leave_ghost(evictor->ghosts, entry);
    evictor_report(evictor, table, entry);
}

/* Returns false if the victim stays. */
static bool unlink_victim(const struct evictor *evictor, struct session *session,
                          struct entry *entry, uint32_t min_idle)
{
    struct table *table = session->table;
    if (entry_state(session, entry) != ENTRY_LIVE) {
        entry_reclaim(session, entry, CACHE_RECLAIMED);
        return true;
    }
    uint32_t last_use = load_relaxed(table_last_use(table, entry->node));
    bool pinned =
        entry->item->bits & ITEM_BODY && body_is_pinned(&table->pool, entry_body(entry).first);
    if (pinned)
        session_count(session, entry->class->id, CACHE_LRUTAIL_REFLOCKED);
    if (pinned || timeline_idle_ticks(&table->time, last_use) < min_idle) {
        entry_add_to_policy(session, entry, NODE_NONE);
        return false;
    }
    enum spill_result spilled =
        unlikely(evictor->tier) ? spill_victim(evictor->tier, session, entry) : SPILL_REFUSED;
    if (spilled == SPILL_LATER) {
        entry_add_to_policy(session, entry, NODE_NONE);
        return false;
    }
    if (spilled == SPILL_REFUSED) {
        count_eviction(evictor, session, entry, last_use);
        entry_unlink(session, entry);
    }
    struct policy *policy = entry->class->policy;
    if (policy->type->evicted)
        policy->type->evicted(policy, entry->node, entry->hash);
    return true;
}

/* We own a victim's chunk, so its key cannot change, and the hash that we compute without a lock is
 * right. If the index does not have the victim, a delete or an overwrite has unlinked it, failed to
 * claim it, and left it to us to free. */
static size_t free_victims(const struct evictor *evictor, struct session *session,
                           struct slab_class *class, node_id *victims, size_t count,
                           uint32_t min_idle)
{
    struct table *table = session->table;
    uint64_t hashes[POLICY_BATCH_MAX];
    entry_guess_hashes(table, victims, count, hashes);
    /* The next stores will write these chunks, which another core may have written last. */
    for (size_t at = 0; at < count; at++)
        for (uint32_t offset = CACHE_LINE; offset < MIN_OF(class->chunk_size, REUSED_BYTES);
             offset += CACHE_LINE)
            prefetch_for_write(pool_chunk(&table->pool, victims[at]) + offset);
    size_t freed = 0;
    for (size_t at = 0; at < count; at++) {
        struct entry entry;
        entry_lock(session, hashes[at]);
        if (!entry_find_node(table, hashes[at], victims[at], &entry) ||
            unlink_victim(evictor, session, &entry, min_idle))
            victims[freed++] = victims[at];
        entry_unlock(session, hashes[at]);
    }
    /* The magazine hands out its last chunk first. Reusing chunks in the order of their eviction
     * keeps the policy's queue close to the order of memory. */
    node_id reversed[POLICY_BATCH_MAX];
    for (size_t at = 0; at < freed; at++)
        reversed[freed - 1 - at] = victims[at];
    magazine_put(session_magazine(session, class), &table->slabs, class, reversed, freed);
    return freed;
}

bool evictor_is_held_up(const struct evictor *evictor)
{
    return evictor->tier && tier_pressure(evictor->tier) >= DISK_PRESSURE_HIGH;
}

size_t evictor_run(const struct evictor *evictor, struct session *session, struct slab_class *class,
                   size_t wanted, uint32_t min_idle)
{
    if (unlikely(evictor->tier) && slabs_is_for_stubs(&session->table->slabs, class) &&
        tier_spares_stubs(evictor->tier))
        return 0;
    struct policy *policy = class->policy;
    wanted = slabs_is_large(&session->table->slabs, class) ? 1 : MIN_OF(wanted, POLICY_BATCH_MAX);
    for (unsigned fruitless = 0; fruitless < FRUITLESS_SWEEPS_MAX; fruitless++) {
        node_id victims[POLICY_BATCH_MAX];
        size_t count = policy->type->evict(policy, victims, wanted);
        size_t freed = count ? free_victims(evictor, session, class, victims, count, min_idle) : 0;
        if (freed)
            return freed;
        if (!count) {
            struct policy_stats stats = {0};
            policy->type->stats(policy, &stats);
            if (!stats.dead_nodes)
                break;
        }
    }
    return 0;
}
