#include "cache/reclaim/drain.h"

#include <sched.h>

#include "cache/table/body.h"
#include "cache/table/entry.h"

enum {
    PASSES_MAX = 12, /* over a page, to wait for chunks that other threads have taken */
};

enum move_result {
    MOVE_DONE,
    MOVE_BUSY, /* another thread has taken the chunk, or it has just become free */
    MOVE_NO_ROOM,
    MOVE_PINNED,
};

/* The two functions that move need the shard's lock, and free `from` if they succeed. */

static enum move_result move_item(const struct drain *drain, struct entry *entry, node_id to)
{
    struct table *table = drain->session->table;
    node_id from = entry->node;
    if (!entry_claim(entry))
        return MOVE_BUSY;
    memcpy(pool_chunk(&table->pool, to), entry->item,
           item_field_offset(entry->item, ITEM_VALUE) + entry->item->short_length);
    struct shard *shard = index_shard(&table->index, entry->hash);
    shard_write_begin(shard);
    index_replace(&entry->probe, to);
    shard_write_end(shard);

    store_relaxed(table_last_use(table, to), load_relaxed(table_last_use(table, from)));
    store_relaxed(table_last_use(table, from), 0);
    entry_set_node(table, entry, to);
    body_set_owner(&table->pool, entry_body(entry).first, to);
    entry_add_to_policy(drain->session, entry, from);
    crawler_note_item(drain->crawler, &table->pool, entry->item, entry_expires(entry));
    return MOVE_DONE;
}

static enum move_result move_piece(const struct drain *drain, const struct entry *entry,
                                   piece_id from, piece_id to)
{
    struct table *table = drain->session->table;
    const struct pool *pool = &table->pool;
    /* A piece gets this owner, and loses it, only under the lock that we hold. So this is no guess.
     */
    if (load_relaxed(&pool_piece(pool, from)->owner) != entry->node)
        return MOVE_BUSY;
    struct item_body body = entry_body(entry);
    if (!body_freeze(pool, body.first))
        return MOVE_PINNED;
    memcpy(nodes_chunk(&pool->pieces, to), nodes_chunk(&pool->pieces, from),
           drain->class->chunk_size);
    struct shard *shard = index_shard(&table->index, entry->hash);
    shard_write_begin(shard);
    body.first = body_replace_piece(pool, body.first, from, to);
    item_set(entry->item, ITEM_BODY, &body, sizeof body);
    shard_write_end(shard);
    body_thaw(pool, body.first);
    return MOVE_DONE;
}

static enum move_result move_live_chunk(const struct drain *drain, struct entry *entry,
                                        node_id from)
{
    struct slabs *slabs = &drain->session->table->slabs;
    struct slab_class *class = drain->class;
    node_id to = magazine_take(session_magazine(drain->session, class), slabs, class);
    if (!to)
        return MOVE_NO_ROOM;
    enum move_result result =
        class->policy ? move_item(drain, entry, to) : move_piece(drain, entry, from, to);
    slab_return_chunks(slabs, class, result == MOVE_DONE ? &from : &to, 1);
    if (result == MOVE_DONE)
        session_count(drain->session, entry->class->id,
                      class->policy ? CACHE_REASSIGN_RESCUES : CACHE_REASSIGN_CHUNK_RESCUES);
    return result;
}

/* `owner` and `hash` are guesses at the item that the chunk belongs to. */
static enum move_result move_chunk(const struct drain *drain, node_id from, node_id owner,
                                   uint64_t hash)
{
    struct session *session = drain->session;
    enum move_result result = MOVE_BUSY;
    struct entry entry;
    entry_lock(session, hash);
    if (!entry_find_node(session->table, hash, owner, &entry)) {
        /* The guess was wrong, or the item has gone. */
    } else if (entry_state(session, &entry) == ENTRY_LIVE) {
        result = move_live_chunk(drain, &entry, from);
    } else {
        entry_reclaim(session, &entry, CACHE_RECLAIMED);
        if (entry_claim(&entry))
            entry_free(session, entry.class, owner);
        session_return_chunks(session,
                              entry.class); /* or the next item might move into that very chunk */
    }
    entry_unlock(session, hash);
    return result;
}

static node_id guess_owner(const struct drain *drain, node_id chunk)
{
    return drain->class->policy
               ? chunk
               : load_relaxed(&pool_piece(&drain->session->table->pool, chunk)->owner);
}

/* Returns false if the page cannot be emptied now. */
static bool move_group(const struct drain *drain, const node_id *chunks, size_t count)
{
    node_id owners[GROUP_NODES];
    uint64_t hashes[GROUP_NODES];
    for (size_t at = 0; at < count; at++)
        owners[at] = guess_owner(drain, chunks[at]);
    entry_guess_hashes(drain->session->table, owners, count, hashes);

    for (size_t at = 0; at < count;) {
        enum move_result result = move_chunk(drain, chunks[at], owners[at], hashes[at]);
        if (result == MOVE_PINNED)
            return false;
        if (result != MOVE_NO_ROOM)
            at++;
        else if (!drain->make_room || !drain->make_room(drain->context, count - at))
            return false;
    }
    return true;
}

/* A piece that is being sent or received may stay so for seconds. Looking for one first, without
 * locks, spares the copying of its neighbours for nothing. A piece without an owner is part of an
 * upload, or is kept by a pin alone. */
static bool seems_pinned(const struct drain *drain, const struct page_snapshot *snapshot)
{
    const struct pool *pool = &drain->session->table->pool;
    for (unsigned group = 0; !drain->class->policy && group < snapshot->groups; group++) {
        piece_id pieces[GROUP_NODES];
        for (size_t at = slab_snapshot_nodes(snapshot, group, pieces); at--;) {
            node_id owner = guess_owner(drain, pieces[at]);
            const char *chunk = pool_chunk(pool, owner);
            struct item item = item_peek(chunk);
            if (!owner || body_is_pinned(pool, item_body(&item, chunk).first))
                return true;
        }
    }
    return false;
}

bool drain_page(const struct drain *drain, page_id page)
{
    struct table *table = drain->session->table;
    for (unsigned pass = 0; pass < PASSES_MAX; pass++) {
        sessions_empty_magazines(table, drain->class);
        struct page_snapshot snapshot;
        if (!slab_snapshot_page(&table->slabs, page, &snapshot) || seems_pinned(drain, &snapshot))
            return false;
        if (!snapshot.groups) {
            /* A magazine may still have a commit pending for a node that has since been removed. It
             * must not reach the policy after the page has gone. */
            sessions_empty_magazines(table, drain->class);
            return true;
        }
        if (pass > 1)
            sched_yield();
        for (unsigned group = 0; group < snapshot.groups; group++) {
            node_id chunks[GROUP_NODES];
            if (!move_group(drain, chunks, slab_snapshot_nodes(&snapshot, group, chunks)))
                return false;
        }
    }
    return false;
}
