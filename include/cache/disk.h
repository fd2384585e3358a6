/* The disk tier: values that the policy would evict go to files, and their keys stay in memory.
 *
 * No operation waits for the disk. One that needs a value from there does nothing, and reports
 * CACHE_PENDING. Its caller has the value loaded, and repeats the operation:
 *
 *     cache_loads_begin(loads);
 *     cache_loads_add(loads, key);       also for the keys that it will want next
 *     cache_loads_submit(loads);
 *     until cache_loads_are_done(loads):
 *         wait for the port's descriptors, and call cache_port_run();
 *     cache_loads_enter(loads);  repeat the operation;  cache_loads_leave(loads, key);
 *
 * The operation takes effect, atomically, in the run that does not report CACHE_PENDING. That run
 * uses a loaded value only if the item has not changed since. A value that cannot be read back
 * intact takes its item with it, so the operation finds none. */
#pragma once

#include "base/buffer.h"
#include "cache/ops.h"

/* Opens and locks the files. Call it once, before the cache has sessions; the cache must have been
 * created with these paths in its configuration. On failure it appends the cause to `error`, and
 * the cache can only be destroyed. */
bool cache_disk_open(struct cache *cache, const struct cache_disk_config *config,
                     struct buffer *error);

/* The calls below need an open tier. */

/* Puts the tier into service, and starts its background work unless the cache has manual_upkeep.
 * No state that was saved earlier fits the files from then on. Sets errno on failure. */
bool cache_disk_start(struct cache *cache);

/* For a restart; see cache/transfer.h. The first comes right before cache_export_begin(): it stops
 * all background work, makes the values durable, and sets errno on failure. The second comes before
 * the first import, and returns false if the files have changed since that state was saved. */
bool cache_disk_save(struct cache *cache, struct buffer *state);
bool cache_disk_load(struct cache *cache, const char *state, size_t length);

void cache_disk_tune(struct cache *cache, enum cache_disk_knob knob, uint32_t value);

enum cache_disk_counter {
    CACHE_DISK_HITS,     /* operations that used a value from the disk */
    CACHE_DISK_ABORTED,  /* loads whose client had gone when they finished */
    CACHE_DISK_RECACHED, /* items that came back to memory */
    CACHE_DISK_MISSES,   /* operations that found no item, as its value could not be read */
    CACHE_DISK_BAD_CHECKSUMS,
    CACHE_DISK_READ_ERRORS,
    CACHE_DISK_READ_OOM, /* malloc() failed */
    CACHE_DISK_OBJECTS_READ,
    CACHE_DISK_BYTES_READ,
    CACHE_DISK_OBJECTS_WRITTEN,
    CACHE_DISK_OBJECTS_EVICTED, /* from a full disk */
    CACHE_DISK_BYTES_EVICTED,
    CACHE_DISK_SEGMENTS_EVICTED,
    CACHE_DISK_SEGMENTS_RECLAIMED,
    CACHE_DISK_RESCUES,         /* records that the cleaner copied */
    CACHE_DISK_RESCUES_LOST,    /* that it could not read or write */
    CACHE_DISK_RESCUES_SKIPPED, /* that it dropped to stay within the daily bytes */
    CACHE_DISK_NOT_ADMITTED,    /* items that were not written, for the same reason */
    CACHE_DISK_WRITER_WAITS,    /* times that a store had to wait for the disk to catch up */
    CACHE_DISK_COUNTERS
};

struct cache_disk_stats {
    uint64_t counters[CACHE_DISK_COUNTERS];
    uint32_t knobs[CACHE_DISK_KNOBS];
    uint64_t limit; /* of all files */
    uint64_t segments, free_segments, opened_segments;
    uint64_t objects, bytes; /* of the records that are held */
    uint64_t garbage_bytes;  /* the rest of the segments that are full */
    uint64_t bytes_written, day_bytes, write_errors;
    uint64_t queued; /* reads and write buffers that are under way */
    uint64_t buffer_bytes;
    double pressure; /* how full the write buffers are, in percent */
    bool direct;     /* no file uses the page cache */
};

struct cache_segment_stats {
    uint64_t version; /* 0 if it is free */
    uint64_t bytes;
    unsigned stream;
};

void cache_disk_stats(struct cache *cache, struct cache_disk_stats *stats);
/* Returns false if there is no such segment. */
bool cache_disk_segment_stats(struct cache *cache, uint32_t id, struct cache_segment_stats *stats);

/* A session's way to the disk. Only the session's thread uses it. */
struct cache_port;

enum {
    CACHE_PORT_FDS = 2
};

/* Returns NULL, with errno set, on failure. */
struct cache_port *cache_port_create(struct cache_session *session);
/* After all its loads. It waits for the reads that are under way. */
void cache_port_destroy(struct cache_port *port);
/* One of these is readable when there is something for cache_port_run() to do. Unused ones are -1.
 */
void cache_port_fds(const struct cache_port *port, int fds[CACHE_PORT_FDS]);
/* Starts all the reads that have been submitted, together, and takes in those that have finished.
 * `readable` is a descriptor that was, or -1. `backlog` is the bytes of loads that are done and
 * wait for their turn; the more there are, the fewer reads start. Returns true if any loads may be
 * done now. */
bool cache_port_run(struct cache_port *port, int readable, size_t backlog);

/* A value from the disk is copied into its reply, and a slow client keeps that copy. These two go
 * around the life of a reply that could not be sent at once. Large ones are charged to the budget,
 * up to a quarter of the room for values. While they take CACHE_REPLY_BYTES_BESIDE more than is
 * charged, no read of a large value starts; nothing signals the end of that, so keep calling
 * cache_port_run(). */
struct cache_reply {
    size_t bytes;
    size_t charged;
};

enum {
    CACHE_REPLY_BYTES_BESIDE = 32 << 20
};

struct cache_reply cache_port_keep_reply(struct cache_port *port, size_t bytes);
void cache_port_drop_reply(struct cache_port *port, struct cache_reply reply);

/* What one client waits for: values, a write, or room in the write buffers. */
struct cache_loads;

/* Returns NULL if memory runs out. */
struct cache_loads *cache_loads_create(struct cache_port *port);
/* Reads may still be under way. */
void cache_loads_destroy(struct cache_loads *loads);

/* These three name the keys to load, in the order in which they will be used. Values that it has
 * for other keys are dropped. cache_loads_add() passes over a key that is not on disk. It returns
 * false if it will take no more, as their buffers would be too large; it always takes the first. */
void cache_loads_begin(struct cache_loads *loads);
bool cache_loads_add(struct cache_loads *loads, const struct cache_key *key);
void cache_loads_submit(struct cache_loads *loads);

/* If false, the port will become readable. */
bool cache_loads_are_done(struct cache_loads *loads);
/* About the bytes of the values that will be used next, by a caller that stops once it has used
 * `enough`; 0 if there are none. */
size_t cache_loads_next_size(const struct cache_loads *loads, size_t enough);

/* Between these two, one operation of the port's session may use the values. The second frees the
 * value that it has used, or brings that back to memory if it is read often. */
void cache_loads_enter(struct cache_loads *loads);
void cache_loads_leave(struct cache_loads *loads, const struct cache_key *key);

/* Whether the disk takes items of this size. */
bool cache_disk_takes(const struct cache_session *session, size_t key_length, size_t value_length);

/* A store may push other values out to the disk. Returns true if one of this size has to wait,
 * since the disk is behind. It is quick, so that it can be asked before each store. */
bool cache_disk_is_behind(const struct cache_session *session, size_t key_length,
                          size_t value_length);
/* Makes the loads wait until that is no longer so. */
void cache_loads_await_room(struct cache_loads *loads, size_t key_length, size_t value_length);

/* An upload takes its memory before its store begins, so it is slowed by these two. The first tells
 * whether it has to wait before it takes more. The second is the part of the limit that it can take
 * memory from, since keys are not evicted for it. */
bool cache_disk_holds_up_uploads(const struct cache_session *session);
uint64_t cache_disk_value_room(const struct cache_session *session);

/* For write-through: gives the disk a copy of the key's item, if it takes such an item. Returns
 * true if it has one now, which cache_loads_await_writes() waits for. */
bool cache_disk_write_through(struct cache_session *session, const struct cache_key *key);
/* Makes the loads wait until all that has been given to the disk so far is written. */
void cache_loads_await_writes(struct cache_loads *loads);
