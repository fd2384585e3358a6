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

    node_id garbage; /* a chain to free; that takes long, so it waits until the lock is released */

    /* What put_draft() keeps from one attempt to the next. */
    node_id allocated; /* a chunk, or a filled chain, that it got while the lock was released */
    struct slab_class *allocated_class;
    uint64_t
        allocated_from_cas; /* the CAS number of the item that the chain's value was made from */
    struct cache_pin pin;   /* keeps the old item from being evicted meanwhile */
};

void writer_begin(struct writer *writer, struct cache_session *handle, const struct cache_key *key);
void writer_end(struct writer *writer);

/* For work that cannot be done under the lock. Taking it again looks the key up anew. */
void writer_unlock(struct writer *writer);
void writer_lock(struct writer *writer);

/* Returns a CAS number above the item's. Returns 0 if it had to look the key up anew: the caller
 * must then decide again what to do. */
uint64_t writer_take_cas(struct writer *writer);

/* These two need an item. The first changes it in place. */
void writer_amend(struct writer *writer, uint64_t cas, cache_time expires, uint8_t marks);
void writer_remove(struct writer *writer);

/* Frees an item that has been unlinked and claimed. */
void writer_free_item(struct writer *writer, const struct entry *entry);
/* Gives back `allocated`, if it is set. Not under the lock. */
void writer_free_allocated(struct writer *writer);
