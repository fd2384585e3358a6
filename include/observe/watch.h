/* Events for the clients of `watch`. Logging one never waits for a watcher. */
#pragma once

#include "cache/ops.h"
#include "daemon/server.h"

enum {
    WATCH_BACKLOG = 8192 /* events that a watcher may fall behind */
};

enum watch_kind {
    WATCH_FETCHES = 1,
    WATCH_MUTATIONS = 2,
    WATCH_EVICTIONS = 4,
};

struct watch;

/* The kinds that someone watches now: one relaxed load. Ask once for a batch. */
unsigned watch_kinds(const struct watch *watch);

/* `item` is NULL for a miss. `connection` is the dialogue's id. */
void watch_log_fetch(struct watch *watch, int connection, const struct cache_key *key,
                     const struct cache_item *item);
void watch_log_store(struct watch *watch, int connection, const struct cache_key *key,
                     const struct cache_store *store, enum cache_result result);
/* Fits cache_config.on_eviction. */
void watch_log_eviction(void *watch, const char *key, size_t key_length,
                        const struct cache_item *item);

/* Uses the server's clock and cache once there is a watcher. NULL: out of memory. */
struct watch *watch_create(const struct server *server);
void watch_destroy(struct watch *watch);

/* A watcher sees the events of these kinds from now on. NULL: out of memory. */
struct watcher *watcher_create(struct watch *watch, unsigned kinds);
void watcher_destroy(struct watcher *watcher);

/* Appends a bounded number of lines, with `skipped=N` in place of events that were overwritten
 * before it read them. Returns true if more are waiting. */
bool watcher_read(struct watcher *watcher, struct buffer *lines);

/* Counts from the start. */
struct watch_stats {
    uint64_t watchers;
    uint64_t written;
    uint64_t sent;
    uint64_t skipped;
};

void watch_stats(struct watch *watch, struct watch_stats *stats);
