/* Makes random calls on the fixture's cache and writes them into a history. */
#pragma once

#include "cache/disk.h"
#include "stress/history.h"
#include "unit/cache/fixture.h"

/* One thread's. */
struct recorder {
    struct cache_session *session;
    struct cache_port *port; /* NULL without a disk tier, as is the next */
    struct cache_loads *loads;
    uint64_t random;
    struct event *call;     /* under way */
    struct event *eviction; /* the latest that it has caused */
    struct cache_pin pin;   /* of an earlier read, whose value is copied only later */
    struct event *pinned;
    char value[HISTORY_VALUE_MAX + 1];
};

/* Starts a history, and returns the array, of `capacity` events, for the caller to free. */
struct event *recorder_start_history(size_t capacity);
size_t recorder_event_count(void);

/* The cache's on_eviction. */
void recorder_note_eviction(void *context, const char *key, size_t key_length,
                            const struct cache_item *item);

/* The first call on the recorder's thread, and the last. */
void recorder_enter(struct recorder *recorder, bool with_disk);
void recorder_leave(struct recorder *recorder);

/* For calls that the thread makes itself. An event of its own stays out of the history. */
struct event *recorder_new_event(enum event_kind kind, uint32_t key);
void recorder_begin(struct recorder *recorder, struct event *call);
void recorder_end(struct recorder *recorder);

/* Values are shorter than `length`. */
void recorder_set(struct recorder *recorder, uint32_t key, uint32_t length);
void recorder_any(struct recorder *recorder, uint32_t key, uint32_t length);
