/* One operation's hold on a key. A caller decides under the lock what to store, and the writer
 * stores it. To find memory it must let go of the lock; the caller then decides anew:
 *
 *     writer_begin(&writer, session, key);
 *     do {
 *         look at writer.entry, and make a draft;
 *     } while ((result = writer_put(&writer, &draft)) == WRITER_AGAIN);
 *     writer_end(&writer);
 */
#pragma once

#include "cache/table/entry.h"

struct writer {
    struct cache_session *session;
    const struct cache_key *key;
    struct entry entry;      /* the live item, if there is one; after writer_put(), the new one */
    enum entry_state before; /* of an item that was there, but had to be reclaimed */

    node_id spare; /* a chunk, or a finished chain, that was found while the lock was let go */
    struct slab_class *spare_class;
    uint64_t spare_basis; /* the CAS number of the item that the chain was made from */
    node_id garbage;      /* a chain to free once the lock is let go */
    struct cache_pin pin; /* keeps the item that a draft depends on from being evicted */
};

enum part_source {
    PART_BYTES,
    PART_OLD_VALUE,
    PART_SPACES,
};

struct part {
    const char *bytes;
    uint32_t length;
    enum part_source source;
};

/* The item to store. Its value is its two parts in a row. */
struct draft {
    struct part parts[2];
    uint32_t flags;
    cache_time expires;
    uint8_t marks;
    bool needs_old; /* it could not be stored if the old item were evicted meanwhile */
};

enum writer_result {
    WRITER_DONE,
    WRITER_AGAIN,
    WRITER_NO_MEMORY, /* `entry` has been looked up anew */
};

void writer_begin(struct writer *writer, struct cache_session *session,
                  const struct cache_key *key);
void writer_end(struct writer *writer);

enum writer_result writer_put(struct writer *writer, const struct draft *draft);
void writer_remove(struct writer *writer);

/* Returns 0, after looking the key up anew, if the caller must decide again. */
uint64_t writer_take_cas(struct writer *writer);
/* Changes the item in place. */
void writer_amend(struct writer *writer, uint64_t cas, cache_time expires, uint8_t marks);
