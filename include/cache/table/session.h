/* One thread's state in a table: its counters and its magazines. Only that thread writes the
 * counters, so counting needs no locked instruction; a reader adds up all sessions. */
#pragma once

#include "cache/inspect.h"
#include "cache/memory/magazine.h"
#include "cache/table/table.h"

/* What a session has for each class. Class 0 has only counters. */
struct session_class {
    _Alignas(CACHE_LINE) _Atomic uint64_t counters[CACHE_COUNTERS];
    /* What this session has added, less what it has removed, since the flush in `flush_seen`. These
     * may be negative, since one session removes what another stored. */
    _Atomic int64_t items;
    _Atomic int64_t bytes;
    _Atomic int64_t body_bytes;     /* likewise, but flushed items count until they are reclaimed */
    _Atomic uint32_t last_store;    /* a stamp (see timeline.h) */
    _Atomic uint32_t last_eviction; /* likewise */
    _Atomic uint32_t victim_idle;   /* how long that victim had been idle, in ticks */
    struct magazine magazine;
};

struct session {
    struct table *table;
    struct session_class *classes; /* by id */
    /* The timeline's flush_sequence when the session last took a shard's lock. */
    _Atomic uint64_t flush_seen;
    /* Of bodies that this session was the first to pin or began to upload, less those that it was
     * the last to let go. */
    _Atomic int64_t pinned_bytes;
    uint64_t random;
};

/* Adds the session to the table, for as long as the table lives. Returns false if there are too
 * many, or if memory runs out. */
bool session_init(struct session *session, struct table *table);
/* Only when the table is about to be destroyed. */
void session_destroy(struct session *session);

static inline void session_count(struct session *session, unsigned class_id,
                                 enum cache_counter counter)
{
    add_relaxed(&session->classes[class_id].counters[counter], 1);
}

static inline struct magazine *session_magazine(struct session *session,
                                                const struct slab_class *class)
{
    return &session->classes[class->id].magazine;
}

/* Empties the session's magazine of the class, and for a large class also those of the pieces, so
 * that what it has freed there can be taken by others. */
void session_return_chunks(struct session *session, struct slab_class *class);

void session_forget_flushed(struct session *session, uint64_t flush_sequence);

/* Call it right after taking a shard's lock. A flush may come at any moment, and an operation that
 * saw it halfway would take one item for both live and gone. So all that is done under the lock
 * goes by the flushes seen here, and counts as having happened before any later one. */
static inline void session_sync_flush(struct session *session)
{
    uint64_t flush_sequence = load_relaxed(&session->table->time.flush_sequence);
    race_point();
    if (unlikely(flush_sequence != load_relaxed(&session->flush_seen)))
        session_forget_flushed(session, flush_sequence);
}

/* The rest concerns all sessions of a table. Any thread may call it. */

/* Empties every session's magazine of the class. Returns false if all were empty. */
bool sessions_empty_magazines(struct table *table, struct slab_class *class);

/* From the start, whatever `stats reset` has done. */
uint64_t sessions_sum_counter(const struct table *table, unsigned class_id,
                              enum cache_counter counter);

struct item_totals {
    uint64_t items, bytes;
};

struct item_totals sessions_sum_items(const struct table *table, unsigned class_id);

uint64_t sessions_sum_body_bytes(const struct table *table, unsigned class_id);

/* The memory that a class takes: its pages, and the bodies of its items. */
uint64_t sessions_sum_class_bytes(const struct table *table, const struct slab_class *class);

/* The memory that cannot be freed or moved, because it is being sent or received. */
int64_t sessions_sum_pinned(const struct table *table);
