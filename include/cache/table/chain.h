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

static inline struct trailer *chain_trailer(const struct table *table, node_id link)
{
    return link_trailer(pool_chunk(&table->pool, link));
}

/* The head of the chain that a link seems to belong to; needs no lock. */
static inline node_id chain_guess_head(const struct table *table, node_id link)
{
    return racy_load32(&chain_trailer(table, link)->head);
}

/* Acquire: pairs with the release in chain_unpin(), whose caller has done reading. */
static inline bool chain_is_pinned(const struct table *table, node_id head)
{
    return atomic_load_explicit(&chain_trailer(table, head)->holds, memory_order_acquire) &
           ~CHAIN_STORED;
}

/* Adds a chunk behind `last`, or starts a chain if that is NODE_NONE. */
void chain_add_link(const struct table *table, node_id last, node_id link);
/* Frees a chain that no one else knows of, whole or not. */
void chain_free(struct session *session, node_id head);
/* The chain has left the index: frees it now, or with its last pin. */
void chain_drop(struct session *session, node_id head);

/* A cursor at the start of the value, which is valid while the chain is pinned or locked. */
struct cache_pin chain_cursor(const struct entry *entry);
struct cache_pin chain_pin(struct table *table, const struct entry *entry);

/* As cache_unpin(), cache_pin_pieces(), cache_pin_advance() and cache_pin_read(). */
void chain_unpin(struct session *session, struct cache_pin *pin);
size_t chain_pieces(const struct table *table, const struct cache_pin *pin, struct iovec *pieces,
                    size_t most);
void chain_advance(const struct table *table, struct cache_pin *pin, size_t bytes);
void chain_read(const struct table *table, struct cache_pin *pin, char *out, size_t bytes);

/* Copies a value without a lock; the caller checks the shard's version afterwards. */
void chain_copy_racy(const struct table *table, node_id head, uint32_t offset, char *out,
                     uint32_t length);

/* Makes the chain use `to`, a copy of its link `from`. The version must be odd. */
void chain_relink(const struct table *table, node_id from, node_id to);
