#include "cache/table/body.h"

#include "cache/memory/racy.h"

enum {
    /* A body's size is rounded up to a step, which leaves it fewer binary digits and so fewer
     * pieces. */
    STEP_DIVISOR = 128, /* the step is at most this part of the body, */
    STEP_MAX = 2048,    /* and no more than this */

    /* Each piece costs a get two cache misses, and the kernel a fresh start of its copy: together
     * about 3% of sending 16 KB. So a body that falls just short of a rounder size takes that one,
     * if the pieces that it saves are worth the bytes. */
    PIECE_WORTH_DIVISOR = 64,
    PIECE_WORTH_MAX = 256,
    WASTE_DIVISOR = 16,
    MERGED_LENGTH_MIN = 8 << 10, /* a shorter value already loses enough to its head and nodes */

    PREFETCH_PIECES = 10,
};

uint32_t body_size_for(uint32_t length)
{
    assert(length > 0);
    uint32_t step = (UINT32_C(1) << (31 - __builtin_clz(length))) / STEP_DIVISOR;
    step = MIN_OF(MAX_OF(step, PIECE_SIZE_MIN), STEP_MAX);
    uint32_t best = (length + step - 1) / step * step;
    if (length < MERGED_LENGTH_MIN)
        return best;
    uint32_t worth = MIN_OF(length / PIECE_WORTH_DIVISOR, PIECE_WORTH_MAX);
    for (uint32_t size = best; size - length <= length / WASTE_DIVISOR; size += size & -size)
        if (size + worth * __builtin_popcount(size) < best + worth * __builtin_popcount(best))
            best = size;
    return best;
}

static void clear_node(struct piece *node)
{
    assert(!load_relaxed(&node->holds));
    store_relaxed(&node->next, NODE_NONE);
    store_relaxed(&node->owner, NODE_NONE);
    store_relaxed(&node->body_size, 0);
}

void body_free(struct session *session, piece_id body)
{
    struct table *table = session->table;
    for (piece_id piece = body, next; piece; piece = next) {
        next = body_next(&table->pool, piece);
        clear_node(pool_piece(&table->pool, piece));
        race_point();
        struct slab_class *class =
            &table->slabs.classes[nodes_locate(&table->pool.pieces, piece).class_id];
        magazine_put(session_magazine(session, class), &table->slabs, class, &piece, 1);
    }
}

void body_set_owner(const struct pool *pool, piece_id body, node_id owner)
{
    for (piece_id piece = body; piece; piece = body_next(pool, piece))
        store_relaxed(&pool_piece(pool, piece)->owner, owner);
}

void body_attach(struct session *session, piece_id body, node_id owner, unsigned class_id)
{
    const struct pool *pool = &session->table->pool;
    body_set_owner(pool, body, owner);
    add_relaxed(&session->classes[class_id].body_bytes, body_size(pool, body));
    body_thaw(pool, body);
}

/* Returns the holds that are left. Acquire and release: whoever drops the last hold frees the
 * pieces, and that must come after every other holder has finished reading them. */
static uint32_t drop_hold(const struct pool *pool, piece_id body, uint32_t hold)
{
    race_point();
    uint32_t holds =
        atomic_fetch_sub_explicit(&pool_piece(pool, body)->holds, hold, memory_order_acq_rel);
    assert(holds >= hold);
    return holds - hold;
}

void body_detach(struct session *session, piece_id body, unsigned class_id)
{
    const struct pool *pool = &session->table->pool;
    body_set_owner(pool, body, NODE_NONE);
    add_relaxed(&session->classes[class_id].body_bytes, -(int64_t)body_size(pool, body));
    if (!drop_hold(pool, body, BODY_STORED))
        body_free(session, body);
}

/* Acquire: pairs with body_thaw(), so whoever gets a hold sees the body whole, even one that it did
 * not mean. */
bool body_pin(struct session *session, piece_id body)
{
    const struct pool *pool = &session->table->pool;
    _Atomic uint32_t *holds = &pool_piece(pool, body)->holds;
    uint32_t seen = load_relaxed(holds);
    do {
        race_point();
        if (!seen)
            return false;
    } while (!atomic_compare_exchange_weak_explicit(holds, &seen, seen + 1, memory_order_acquire,
                                                    memory_order_relaxed));
    if (seen == BODY_STORED)
        add_relaxed(&session->pinned_bytes, body_size(pool, body));
    return true;
}

void body_unpin(struct session *session, piece_id body)
{
    const struct pool *pool = &session->table->pool;
    int64_t size = body_size(pool, body);
    uint32_t holds = drop_hold(pool, body, 1);
    if (!(holds & ~BODY_STORED))
        add_relaxed(&session->pinned_bytes, -size);
    if (!holds)
        body_free(session, body);
}

/* Takes up to `most` bytes from the piece that the cursor is in. */
static struct iovec next_run(const struct pool *pool, struct cache_pin *cursor, size_t most)
{
    assert(cursor->piece != NODE_NONE);
    struct location location = nodes_locate(&pool->pieces, cursor->piece);
    size_t length = MIN_OF(MIN_OF(most, cursor->remaining), location.chunk_size - cursor->offset);
    struct iovec run = {location.chunk + cursor->offset, length};
    cursor->remaining -= length;
    cursor->offset += length;
    if (cursor->offset == location.chunk_size) {
        cursor->piece = body_next(pool, cursor->piece);
        cursor->offset = 0;
    }
    return run;
}

size_t body_list(const struct pool *pool, const struct cache_pin *cursor, struct iovec *runs,
                 size_t most)
{
    struct cache_pin ahead = *cursor;
    size_t count = 0;
    while (count < most && ahead.remaining)
        runs[count++] = next_run(pool, &ahead, SIZE_MAX);
    return count;
}

void body_advance(const struct pool *pool, struct cache_pin *cursor, size_t bytes)
{
    while (bytes && cursor->remaining)
        bytes -= next_run(pool, cursor, bytes).iov_len;
}

void body_read(const struct pool *pool, struct cache_pin *cursor, char *out, size_t bytes)
{
    while (bytes && cursor->remaining) {
        struct iovec run = next_run(pool, cursor, bytes);
        out = mempcpy(out, run.iov_base, run.iov_len);
        bytes -= run.iov_len;
    }
}

void body_prefetch(const struct pool *pool, piece_id *bodies, size_t count)
{
    for (unsigned depth = 0; count && depth < PREFETCH_PIECES; depth++) {
        for (size_t at = 0; at < count; at++)
            __builtin_prefetch(pool_piece(pool, bodies[at]));
        for (size_t at = 0; at < count; at++)
            __builtin_prefetch(nodes_chunk(&pool->pieces, bodies[at]));
        size_t longer = 0;
        for (size_t at = 0; at < count; at++) {
            bodies[longer] = body_next(pool, bodies[at]);
            longer += bodies[longer] != NODE_NONE;
        }
        count = longer;
    }
}

/* The ids may be anything, and may lead in a circle. It ends all the same, since each step copies
 * something. The next piece is fetched while this one is copied. */
void body_copy_racy(const struct pool *pool, piece_id body, char *out, uint32_t length)
{
    for (piece_id piece = body; length;) {
        struct location location = nodes_locate(&pool->pieces, piece);
        piece = body_next(pool, piece);
        __builtin_prefetch(pool_piece(pool, piece));
        __builtin_prefetch(nodes_chunk(&pool->pieces, piece));
        uint32_t bytes = MIN_OF(length, MAX_OF(location.chunk_size, PIECE_SIZE_MIN));
        racy_copy(out, location.chunk, bytes);
        out += bytes;
        length -= bytes;
        race_point();
    }
}

/* Acquire: pairs with drop_hold(), so the old piece is reused only after its last reader has
 * finished. */
bool body_freeze(const struct pool *pool, piece_id body)
{
    uint32_t unpinned = BODY_STORED;
    race_point();
    return atomic_compare_exchange_strong_explicit(&pool_piece(pool, body)->holds, &unpinned, 0,
                                                   memory_order_acquire, memory_order_relaxed);
}

piece_id body_replace_piece(const struct pool *pool, piece_id body, piece_id from, piece_id to)
{
    struct piece *old = pool_piece(pool, from), *new = pool_piece(pool, to);
    store_relaxed(&new->next, load_relaxed(&old->next));
    store_relaxed(&new->owner, load_relaxed(&old->owner));
    store_relaxed(&new->body_size, load_relaxed(&old->body_size));
    clear_node(old);
    if (from == body)
        return to;
    piece_id previous = body;
    while (body_next(pool, previous) != from)
        previous = body_next(pool, previous);
    store_relaxed(&pool_piece(pool, previous)->next, to);
    return body;
}

void body_thaw(const struct pool *pool, piece_id body)
{
    assert(!load_relaxed(&pool_piece(pool, body)->holds));
    race_point();
    atomic_store_explicit(&pool_piece(pool, body)->holds, BODY_STORED, memory_order_release);
}
