/* An item in the index, seen under its shard's lock.
 *
 * A delete and an eviction can want the same item at the same time, and its chunk must be freed
 * exactly once. So removal has two steps, which may fall to two threads:
 *
 *   - Whoever holds the shard's lock and finds the item in the index unlinks it, and lets go of its
 *     body.
 *   - Whoever gets its node from the policy, by entry_claim() or as a victim, owns its chunk. The
 *     policy gives a node to one caller only. That caller frees the chunk, but not before it has
 *     made sure, under the lock, that the item is unlinked. */
#pragma once

#include <assert.h>

#include "cache/table/item.h"
#include "cache/table/session.h"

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

static ALWAYS_INLINE enum entry_state item_state(uint64_t sequence, cache_time expires,
                                                 uint64_t flush_sequence, cache_time now)
{
    if (sequence < flush_sequence)
        return ENTRY_FLUSHED;
    /* CACHE_NEVER wraps around to the greatest time. */
    return expires - 1 < now ? ENTRY_EXPIRED : ENTRY_LIVE;
}

static inline cache_time entry_expires(const struct entry *entry)
{
    return item_expires(entry->item, (const char *)entry->item);
}

static inline uint32_t entry_flags(const struct entry *entry)
{
    return item_flags(entry->item, (const char *)entry->item);
}

static inline uint64_t entry_cas(const struct entry *entry)
{
    return item_cas(entry->item, (const char *)entry->item);
}

static inline struct item_body entry_body(const struct entry *entry)
{
    return item_body(entry->item, (const char *)entry->item);
}

/* The part of the value that is in the chunk: item->short_length bytes. */
static inline const char *entry_value(const struct entry *entry)
{
    return (const char *)entry->item + item_field_offset(entry->item, ITEM_VALUE);
}

static inline enum entry_state entry_state(const struct session *session, const struct entry *entry)
{
    return item_state(entry->item->sequence, entry_expires(entry),
                      load_relaxed(&session->flush_seen), timeline_now(&session->table->time));
}

static ALWAYS_INLINE void entry_set_node(const struct table *table, struct entry *entry,
                                         node_id node)
{
    struct location location = pool_locate(&table->pool, node);
    entry->node = node;
    entry->item = (struct item *)location.chunk;
    entry->class = &table->slabs.classes[location.class_id];
}

/* Of the value in memory, so 0 for a stub. */
static inline uint32_t entry_length(const struct entry *entry)
{
    return entry_body(entry).value_length;
}

static inline uint32_t entry_size(const struct entry *entry)
{
    return item_field_offset(entry->item, ITEM_VALUE) + entry_length(entry);
}

static inline void entry_lock(struct session *session, uint64_t hash)
{
    spinlock_lock(&index_shard(&session->table->index, hash)->lock);
    session_sync_flush(session);
}

static inline void entry_unlock(const struct session *session, uint64_t hash)
{
    spinlock_unlock(&index_shard(&session->table->index, hash)->lock);
}

/* Records a use. The node is written only if the stamp changes, so the line of a hot item can stay
 * in the caches of all cores. */
static ALWAYS_INLINE void entry_record_use(const struct table *table, node_id node,
                                           uint32_t fetched)
{
    uint32_t stamp = timeline_stamp(&table->time) | fetched;
    _Atomic uint32_t *last_use = table_last_use(table, node), unused;
    store_relaxed(
        (_Atomic uint32_t *)choose_address(load_relaxed(last_use) != stamp, last_use, &unused),
        stamp);
}

/* Records a use that does not read the value. */
static inline void entry_bump(const struct table *table, const struct entry *entry)
{
    uint32_t last_use = load_relaxed(table_last_use(table, entry->node));
    entry_record_use(table, entry->node, last_use & USE_FETCHED);
    entry->class->policy->type->hit(entry->class->policy, entry->node);
}

/* Without a lock: guesses the hash of the key in each chunk, and prefetches its bucket. */
void entry_guess_hashes(const struct table *table, const node_id *nodes, size_t count,
                        uint64_t *hashes);
/* Confirms such a guess: false if the node is no item in the index under that hash. */
bool entry_find_node(const struct table *table, uint64_t hash, node_id node, struct entry *entry);

void entry_describe(const struct table *table, const struct entry *entry, struct cache_item *item);

/* Gives the policy a node that has just entered the index. If the item has only changed chunks
 * within its class, `predecessor` is the old node, already claimed, and the new one is as hot as
 * that was. */
void entry_add_to_policy(struct session *session, const struct entry *entry, node_id predecessor);
/* The same for an item that comes from another class, where it had this heat. */
void entry_add_with_heat(struct session *session, const struct entry *entry, uint8_t heat);
/* Takes the item out of the accounts, but not out of the index. */
void entry_uncount(struct session *session, const struct entry *entry);
void entry_unlink(struct session *session, const struct entry *entry);
/* Lets go of the body and of the record on disk, once readers can no longer find the item. */
void entry_release_value(struct session *session, const struct entry *entry);
/* Unlinks an expired or flushed item, and counts it as reclaimed, and once in `counter`. */
void entry_reclaim(struct session *session, const struct entry *entry, enum cache_counter counter);

/* Returns true if the caller now owns the item's chunk. */
static inline bool entry_claim(const struct entry *entry)
{
    assert(entry->node != NODE_NONE);
    return entry->class->policy->type->remove(entry->class->policy, entry->node);
}

/* Frees the chunk of an unlinked item that the caller owns. */
static inline void entry_free(struct session *session, struct slab_class *class, node_id node)
{
    magazine_put(session_magazine(session, class), &session->table->slabs, class, &node, 1);
}
