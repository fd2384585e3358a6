/* An operation's hold on one key: the lock of its shard, and its item if it has one. Whatever
 * happens between writer_begin() and writer_end() is atomic, except where a call says that it has
 * looked the key up anew. cache/ops/put.h stores a new item through a writer. */
#pragma once

#include "cache/ops/handle.h"
#include "cache/table/entry.h"

struct writer {
    struct cache_session *handle;
    struct session *session; /* the handle's */
    const struct cache_key *key;
    struct entry entry;      /* the live item, if there is one; after put_draft(), the new one */
    enum entry_state before; /* of an item that was there, but had to be reclaimed */

    /* What put_draft() has got while the lock was released, and keeps for its next attempt. */
    node_id chunk;
    struct slab_class *chunk_class;
    bool has_value;           /* whether `value` is a finished upload */
    uint64_t value_made_from; /* the sequence number of the item that it follows from, or 0 */
    struct cache_upload value;
};

void writer_begin(struct writer *writer, struct cache_session *handle, const struct cache_key *key);
void writer_end(struct writer *writer);

/* For work that cannot be done under the lock. Taking it again looks the key up anew. */
void writer_unlock(struct writer *writer);
void writer_lock(struct writer *writer);

/* Returns a sequence number above all that the key has had. Returns 0 if it had to look the key up
 * anew: the caller must then decide again what to do. */
uint64_t writer_take_sequence(struct writer *writer);

/* A change of an item that leaves its value alone. */
struct amendment {
    uint64_t sequence; /* 0: it keeps its sequence and CAS numbers */
    struct cache_new_cas new_cas;
    cache_time expires;
    uint8_t marks;
};

/* The fields that an item must have for it; put_add_fields() provides them. */
static inline uint8_t amendment_fields(const struct amendment *change)
{
    return (change->expires ? ITEM_EXPIRES : 0) | (change->new_cas.given ? ITEM_CAS : 0);
}

/* These two need an item. */
void writer_amend(struct writer *writer, const struct amendment *change);
void writer_remove(struct writer *writer);

/* Give back `chunk` and `value`, if they are set. */
void writer_free_chunk(struct writer *writer);
void writer_free_value(struct writer *writer);
