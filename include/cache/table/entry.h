/* An item in the index, seen under its shard's lock.
 *
 * Taking an item out has two halves that may fall to two threads. Whoever holds the lock and finds
 * the item unlinks it. Whoever gets its node from the policy, by remove() or as a victim, owns its
 * chunks and frees them, but only once it is unlinked. */
#pragma once

#include "cache/table/engine.h"

enum entry_state {
    ENTRY_LIVE,
    ENTRY_EXPIRED,
    ENTRY_FLUSHED,
};

struct entry {
    node_id node; /* NODE_NONE: there is no item */
    struct item *item;
    struct slab_class *class;
    uint64_t hash;
    struct probe probe;
};

static ALWAYS_INLINE enum entry_state item_state(const struct item *item, uint64_t flush_cas,
                                                 cache_time now)
{
    if (item->cas < flush_cas)
        return ENTRY_FLUSHED;
    /* CACHE_NEVER wraps around to the greatest time. */
    return item->expires - 1 < now ? ENTRY_EXPIRED : ENTRY_LIVE;
}

static inline enum entry_state entry_state(const struct cache_session *session,
                                           const struct entry *entry)
{
    return item_state(entry->item, load_relaxed(&session->flush_seen), engine_now(session->cache));
}

static ALWAYS_INLINE void entry_set_node(const struct cache *cache, struct entry *entry,
                                         node_id node)
{
    struct place place = pool_place(&cache->pool, node);
    entry->node = node;
    entry->item = (struct item *)place.chunk;
    entry->class = &cache->slabs.classes[place.class_id];
}

static inline uint32_t entry_length(const struct cache *cache, const struct entry *entry)
{
    return engine_is_chained(cache, entry->class->id) ? link_trailer((char *)entry->item)->length
                                                      : entry->item->short_length;
}

static inline uint32_t entry_size(const struct cache *cache, const struct entry *entry)
{
    return item_value_offset(entry->item) + entry_length(cache, entry);
}

static inline void entry_lock(struct cache_session *session, uint64_t hash)
{
    spinlock_lock(&index_shard(&session->cache->index, hash)->lock);
    session_note_flush(session);
}

static inline void entry_unlock(const struct cache_session *session, uint64_t hash)
{
    spinlock_unlock(&index_shard(&session->cache->index, hash)->lock);
}

/* Records a use. A line that need not change is not written, so a hot item's stays shared. */
static ALWAYS_INLINE void entry_note_use(const struct cache *cache, node_id node, uint32_t fetched)
{
    uint32_t stamp = engine_use_stamp(cache) | fetched;
    if (load_relaxed(engine_last_use(cache, node)) != stamp)
        store_relaxed(engine_last_use(cache, node), stamp);
}

/* A use that is no fetch. */
static inline void entry_bump(const struct cache *cache, const struct entry *entry)
{
    uint32_t last_use = load_relaxed(engine_last_use(cache, entry->node));
    entry_note_use(cache, entry->node, last_use & USE_FETCHED);
    entry->class->policy->type->hit(entry->class->policy, entry->node);
}

/* Without a lock: guesses the hash of the key in each chunk, and prefetches its bucket. */
void entry_guess_hashes(const struct cache *cache, const node_id *nodes, size_t count,
                        uint64_t *hashes);
/* Confirms such a guess: false if the node is no item in the index under that hash. */
bool entry_find_node(const struct cache *cache, uint64_t hash, node_id node, struct entry *entry);

void entry_describe(const struct cache *cache, const struct entry *entry, struct cache_item *item);

/* Gives the policy a node that has just entered the index. `heir_of`, if set, is a removed node of
 * the same class whose standing it takes over. */
void entry_enlist(struct cache_session *session, const struct entry *entry, node_id heir_of);
/* Takes the item out of the accounts, but not out of the index. */
void entry_discount(struct cache_session *session, const struct entry *entry);
void entry_unlink(struct cache_session *session, const struct entry *entry);
/* Unlinks an expired or flushed item, and counts it. */
void entry_reclaim(struct cache_session *session, const struct entry *entry,
                   enum cache_counter counter);

/* Returns true if the caller now owns the item's chunks. */
static inline bool entry_claim(const struct entry *entry)
{
    return entry->class->policy->type->remove(entry->class->policy, entry->node);
}

/* Frees an unlinked item that the caller owns; a pinned chain goes with its last pin. Long chains
 * take time: call it without the lock. */
void entry_free(struct cache_session *session, struct slab_class *class, node_id node);
