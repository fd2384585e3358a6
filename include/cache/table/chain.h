/* Items that are larger than any plain chunk. All links come from one class, so evicting there
 * frees what any large store needs. A chain is freed when it has left the index and its last pin.
 *
 * Pins are taken, and links are moved, only under the item's shard's lock: a pinned chain stays
 * where it is. */
#pragma once

#include "cache/table/entry.h"

enum {
    CHAIN_COPY_MAX = 16 << 10 /* a longer value is pinned, not copied */
};

static inline struct trailer *chain_trailer(const struct cache *cache, node_id link)
{
    return link_trailer(pool_chunk(&cache->pool, link));
}

/* The head of the chain that a link seems to belong to; needs no lock. */
static inline node_id chain_guess_head(const struct cache *cache, node_id link)
{
    return racy_load32(&chain_trailer(cache, link)->head);
}

/* Acquire: pairs with the release in cache_unpin(), whose caller has done reading. */
static inline bool chain_is_pinned(const struct cache *cache, node_id head)
{
    return atomic_load_explicit(&chain_trailer(cache, head)->holds, memory_order_acquire) &
           ~CHAIN_STORED;
}

/* Adds a chunk behind `last`, or starts a chain if that is NODE_NONE. */
void chain_add_link(const struct cache *cache, node_id last, node_id link);
/* Frees a chain that no one else knows of, whole or not. */
void chain_free(struct cache_session *session, node_id head);
/* Gives up the hold that being stored is. */
void chain_drop(struct cache_session *session, node_id head);

/* A place at the start of the value, which is valid while the chain is pinned or locked. */
struct cache_pin chain_cursor(const struct entry *entry);
struct cache_pin chain_pin(struct cache *cache, const struct entry *entry);

/* Copies a value without a lock; the caller checks the shard's version afterwards. */
void chain_copy_racy(const struct cache *cache, node_id head, uint32_t offset, char *out,
                     uint32_t length);

/* Makes the chain use `to`, a copy of its link `from`. The version must be odd. */
void chain_relink(const struct cache *cache, node_id from, node_id to);
