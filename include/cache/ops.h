/* Operations on keys. Each is atomic, and counts itself in the statistics. */
#pragma once

#include <sys/uio.h>

#include "cache/cache.h"

enum cache_result {
    CACHE_OK,
    CACHE_NOT_FOUND,
    CACHE_EXISTS,     /* the CAS number differs */
    CACHE_NOT_STORED, /* add found an item; replace, append or prepend found none */
    CACHE_NOT_NUMBER,
    CACHE_TOO_LARGE,
    CACHE_NO_MEMORY,
    CACHE_PENDING, /* nothing was done, since the value has to come from the disk; see disk.h */
};

struct cache_key {
    const char *bytes;
    uint32_t length; /* 1 to CACHE_KEY_MAX */
    bool writes;     /* a hint for cache_prepare(): the operation will change the item */
    uint64_t hash;

    /* Private: where cache_prepare() expects the item, for as long as its shard has this version.
     */
    char *chunk;
    uint32_t version;
    node_id node;
    uint8_t class_id;
};

enum {
    CACHE_BATCH_MAX = 64
};

/* Makes a key for one operation or many. */
void cache_key_init(const struct cache_session *session, struct cache_key *key, const char *bytes,
                    size_t length);
/* Completes up to CACHE_BATCH_MAX keys whose first three members are set, and starts to load their
 * items. Operate on them next, in any order. */
void cache_prepare(const struct cache_session *session, struct cache_key *keys, size_t count);

enum cache_mark {
    CACHE_MARK_STALE = 1,      /* invalidated, and served until it is replaced */
    CACHE_MARK_TOKEN_SENT = 2, /* a client has won the right to replace it */
    CACHE_MARK_BINARY_KEY = 4, /* the key came in base64 */
};

struct cache_item {
    uint64_t cas;
    uint32_t length; /* of the value */
    uint32_t flags;  /* the client's */
    cache_time expires;
    uint8_t marks;
    uint8_t class_id;
    /* As they were before this operation. cache_get() leaves these out. */
    bool fetched;
    uint32_t idle_seconds;
    uint32_t size; /* header, key and value */
    cache_time old_expires;
    bool created; /* there was no item before */
};

/* A CAS number that a client has chosen for an item, in place of the next one. It may be any
 * number. */
struct cache_new_cas {
    bool given;
    uint64_t value;
};

/* A position in a large value that stays in its slab, unchanged, until cache_unpin(). */
struct cache_pin {
    node_id body; /* NODE_NONE: nothing is pinned */
    node_id piece;
    uint32_t offset;
    uint32_t remaining; /* bytes from here to the value's end */
};

/* A hit. Nothing in it is to be trusted until cache_read_value() has returned true, except that
 * `copied` is at most CACHE_COPY_MAX, or else the length of a value that came from the disk. */
struct cache_read {
    struct cache_item item;
    uint32_t copied;      /* the first so many bytes of the value are copied, */
    struct cache_pin pin; /* and the rest, if there is any, is pinned */
    bool won;             /* cache_fetch(): this caller has the right to replace the item */
    bool pending;         /* after a miss of cache_get(): it was none, but as CACHE_PENDING */

    const char *value; /* the rest is private */
    uint32_t in_chunk;
    const _Atomic uint32_t *version;
    uint32_t version_seen;
    node_id node;
};

enum {
    CACHE_COPY_MAX = 8 << 10 /* a longer value is cheaper to pin than to copy */
};

/* Looks a key up without a lock:
 *
 *     for (unsigned attempt = 0; cache_get(session, key, attempt, &read); attempt++) {
 *         write the reply's header from read.item;
 *         if (cache_read_value(session, &read, room for read.copied))
 *             return hit, and send the rest from read.pin if read.pin.body is set;
 *         take the header back;
 *     }
 *     return miss;
 *
 * After a few attempts it takes the lock, so the loop ends. */
bool cache_get(struct cache_session *session, const struct cache_key *key, unsigned attempt,
               struct cache_read *read);

/* Copies the value, or the start of a large one and pins its rest. If `out` is NULL it does
 * neither. Returns false, with nothing pinned, if a writer got in the way. It must be the session's
 * next call after a hit. */
bool cache_read_value(struct cache_session *session, struct cache_read *read, char *out);

/* A read that takes the lock, to change the item or to report its use. Its steps, in order: */
struct cache_fetch {
    /* On a miss, store an empty item, and win it. `touch` does not apply to that item. */
    bool vivify;
    cache_time vivify_expires;
    struct cache_new_cas new_cas; /* of a vivified item */
    bool may_win;                 /* win an item without TOKEN_SENT that is stale, */
    cache_time win_before;        /* or that expires before this, judged by its old expiry time, */
    bool win_after_touch;         /* or by its new one */
    bool touch;                   /* counts as a touch, not as a get */
    cache_time expires;
    bool no_bump;   /* neither a use nor a fetch */
    bool uncounted; /* leaves the statistics alone */
    bool no_value;  /* cache_read_value() need not follow */
    uint8_t marks;  /* of a vivified item */
};

/* CACHE_OK, CACHE_NOT_FOUND, CACHE_PENDING, or CACHE_NO_MEMORY if the item had to be made or to
 * grow; one that could not grow is removed. On a hit `read->item` is final, with the new expiry
 * time and the old marks, and cache_read_value() always succeeds. */
enum cache_result cache_fetch(struct cache_session *session, const struct cache_key *key,
                              const struct cache_fetch *fetch, struct cache_read *read);

enum cache_miss {
    CACHE_MISS_ABSENT,
    CACHE_MISS_EXPIRED,
    CACHE_MISS_FLUSHED,
};

/* Why the session's latest read, which was of this key, missed. It answers only once. */
enum cache_miss cache_take_miss(struct cache_session *session, const struct cache_key *key);

/* Lists up to `most` pieces from the pin's position on, without moving it; returns their number. */
size_t cache_pin_pieces(const struct cache_session *session, const struct cache_pin *pin,
                        struct iovec *pieces, size_t most);
void cache_pin_advance(const struct cache_session *session, struct cache_pin *pin, size_t bytes);
/* Copies the next `bytes` and advances. */
void cache_pin_read(const struct cache_session *session, struct cache_pin *pin, char *out,
                    size_t bytes);
/* Any session of the cache will do. */
void cache_unpin(struct cache_session *session, struct cache_pin *pin);

enum {
    CACHE_UPLOAD_MIN = 4097, /* the shortest value that can be uploaded */
    CACHE_UPLOAD_START_MAX = 512,
};

/* A large value on its way in. It is received straight into the memory that it will be stored in,
 * and takes that memory as it grows: never more than twice what has been asked for, or one page
 * more. That memory counts against the limit and cannot be evicted, so the caller must bound the
 * sum of its uploads. Any session may continue an upload. */
struct cache_upload {
    uint32_t length;
    uint32_t received;
    uint32_t taken; /* bytes of the cache's memory that it holds */

    uint32_t start_length; /* the rest is private */
    node_id last_piece;
    struct cache_pin
        cursor; /* in the body; its `remaining` is the room that has been taken and not filled */
    char start[CACHE_UPLOAD_START_MAX];
};

/* For a value from CACHE_UPLOAD_MIN to max_value bytes. It takes no memory yet. */
void cache_upload_begin(struct cache_upload *upload, size_t key_length, uint32_t length);
/* Makes room for the next `bytes`, or all that remain if those are fewer, evicting as a store does.
 * Returns false if memory has run out, and counts a refused store; the upload is still valid then.
 */
bool cache_upload_reserve(struct cache_session *session, struct cache_upload *upload, size_t bytes);
/* Lists up to `most` pieces of the room that it has, in order; returns their number. */
size_t cache_upload_pieces(const struct cache_session *session, struct cache_upload *upload,
                           struct iovec *pieces, size_t most);
/* So many bytes of that room have been filled. */
void cache_upload_advance(const struct cache_session *session, struct cache_upload *upload,
                          size_t bytes);
/* Copies the next bytes into room that it has, and advances. */
void cache_upload_write(const struct cache_session *session, struct cache_upload *upload,
                        const char *bytes, size_t length);
/* Frees what cache_store() has not taken over. Every upload ends with this. */
void cache_upload_end(struct cache_session *session, struct cache_upload *upload);

enum cache_store_mode {
    CACHE_SET,
    CACHE_ADD,
    CACHE_REPLACE,
    CACHE_APPEND, /* these two keep the item's flags and expiry time */
    CACHE_PREPEND,
};

struct cache_store {
    const char *value; /* is not read if `length` is over max_value */
    struct cache_upload
        *upload; /* in place of `value`: a finished upload, for this key and length */
    uint32_t length;
    uint32_t flags;
    cache_time expires;
    enum cache_store_mode mode;
    bool vivify; /* append and prepend: without an item, store the value as it is */
    struct cache_new_cas new_cas;
    uint8_t marks;
    /* Store only over an item with this CAS number. Without an item, set and replace give
     * CACHE_NOT_FOUND. Add ignores it. */
    bool compare;
    /* With `compare`, for set and replace: an older number stores too, but the item keeps its
     * expiry time and TOKEN_SENT, and is stale. */
    bool invalidate;
    uint64_t cas;
};

/* The item that a store has made. All zeros after a failure, except that `class_id` is the one it
 * would have had. */
struct cache_stored {
    uint64_t cas;
    uint32_t length;
    uint8_t class_id;
};

/* A set without `compare` that fails with CACHE_TOO_LARGE or CACHE_NO_MEMORY drops the old value,
 * which its client takes to be gone. */
enum cache_result cache_store(struct cache_session *session, const struct cache_key *key,
                              const struct cache_store *store, struct cache_stored *stored);

struct cache_delete {
    bool compare;
    uint64_t cas;
    bool invalidate; /* keep the item, stale, without TOKEN_SENT and with a new CAS number, */
    bool touch;      /* and with this expiry time */
    cache_time expires;
    /* Replace the item by an empty one with these flags and marks. It expires only with `touch`. */
    bool keep_empty;
    uint32_t flags;
    uint8_t marks;
    struct cache_new_cas new_cas; /* with `invalidate` or `keep_empty` */
    bool uncounted;
};

/* CACHE_NO_MEMORY is possible if the item is to be kept, and then it is removed. */
enum cache_result cache_delete(struct cache_session *session, const struct cache_key *key,
                               const struct cache_delete *how);

/* An increment wraps at 2^64 and a decrement stops at 0. As in memcached, a number that gets
 * shorter is padded with spaces to the value's old length. */
struct cache_arithmetic {
    uint64_t delta;
    bool decrement;
    bool compare;
    uint64_t cas;
    bool vivify; /* on a miss, store `initial` as it is */
    uint64_t initial;
    cache_time vivify_expires;
    bool touch; /* does not apply to a vivified item */
    cache_time expires;
    uint8_t marks; /* of a vivified item */
    struct cache_new_cas new_cas;
};

/* On CACHE_OK, `*number` and `*item` are the new ones. */
enum cache_result cache_arithmetic(struct cache_session *session, const struct cache_key *key,
                                   const struct cache_arithmetic *how, uint64_t *number,
                                   struct cache_item *item);
