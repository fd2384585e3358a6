/* The *body* of a large value: all of it that does not fit into its item's chunk. It lies in a few
 * pieces whose sizes are the binary digits of its length, the smallest first, followed by as many
 * whole pages as it needs. So little is wasted, most bytes are in long runs, and free memory cannot
 * crumble into ever smaller holes.
 *
 *     item | ... first | 448 bytes |      11,000 bytes in all
 *                  |
 *                  v   next          next
 *                [512] --> [ 2,048 ] --> [      8,192      ]
 *
 * The links are in the pieces' nodes, so the bytes of a piece are nothing but value. A body is
 * named by its first piece, whose node also has the body's size and its *holds*: BODY_STORED while
 * an item has the body, plus one for each *pin*. A reader pins a body in order to send it, which
 * may take seconds. The bytes of a stored body never change, and whoever drops the last hold frees
 * it.
 *
 * A get pins without a lock, by an id that it read from an item that may be gone by then. Three
 * things make that harmless. A piece's node stays a piece's node for good, so the count is never
 * written into someone's value. Only a count above 0 is raised, so a body that is free, unfinished
 * or being moved is left alone. And if the id has come to name another body, the get finds that its
 * shard has changed, and drops the pin again. */
#pragma once

#include "cache/table/session.h"

enum {
    BODY_STORED = 1 << 30,
};

/* The memory that a body of so many bytes takes. */
uint32_t body_size_for(uint32_t length);

/* The size of the next piece of a body that still lacks `missing` bytes of that memory. */
static inline uint32_t body_next_piece_size(const struct pool *pool, uint32_t missing)
{
    return MIN_OF(missing & -missing, pool_page_size(pool));
}

static inline uint32_t body_size(const struct pool *pool, piece_id body)
{
    return load_relaxed(&pool_piece(pool, body)->body_size);
}

static inline piece_id body_next(const struct pool *pool, piece_id piece)
{
    return load_relaxed(&pool_piece(pool, piece)->next);
}

/* Without the lock of its item's shard, this is a guess. */
static inline bool body_is_pinned(const struct pool *pool, piece_id body)
{
    return load_relaxed(&pool_piece(pool, body)->holds) & ~BODY_STORED;
}

/* Frees a body that has no holds, whole or not. */
void body_free(struct session *session, piece_id body);

/* These three need the lock of the item's shard. The first gives a finished body to an item, and
 * the second says that the item has moved to another chunk. The last takes it away, once readers
 * can no longer find it. */
void body_attach(struct session *session, piece_id body, node_id owner, unsigned class_id);
void body_set_owner(const struct pool *pool, piece_id body, node_id owner);
void body_detach(struct session *session, piece_id body, unsigned class_id);

/* The start of a body of `length` bytes. It holds nothing by itself. */
static inline struct cache_pin body_cursor(piece_id body, uint32_t length)
{
    return (struct cache_pin){.body = body, .piece = body, .remaining = length};
}

/* Returns false if the id names no body that can be pinned. Under the lock of its item's shard it
 * always can. */
bool body_pin(struct session *session, piece_id body);
void body_unpin(struct session *session, piece_id body);

/* As cache_pin_pieces(), cache_pin_advance() and cache_pin_read(). */
size_t body_list(const struct pool *pool, const struct cache_pin *cursor, struct iovec *runs,
                 size_t most);
void body_advance(const struct pool *pool, struct cache_pin *cursor, size_t bytes);
void body_read(const struct pool *pool, struct cache_pin *cursor, char *out, size_t bytes);

/* Starts to load the first pieces of several bodies. Within a body each link is a cache miss that
 * has to wait for the one before, so the bodies are followed side by side. The ids may be anything,
 * and are overwritten. */
void body_prefetch(const struct pool *pool, piece_id *bodies, size_t count);

/* Copies a body without a lock or a pin; the caller checks the shard's version afterwards. */
void body_copy_racy(const struct pool *pool, piece_id body, char *out, uint32_t length);

/* To move a piece, under the shard's lock: freeze the body, which fails if it is pinned and keeps
 * new pins off; replace the piece with a copy, while the version is odd; and thaw the body under
 * the name that that returned. */
bool body_freeze(const struct pool *pool, piece_id body);
piece_id body_replace_piece(const struct pool *pool, piece_id body, piece_id from, piece_id to);
void body_thaw(const struct pool *pool, piece_id body);
