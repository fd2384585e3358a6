/* Events for the clients of `watch`. Logging one never waits for a watcher. */
#pragma once

#include "base/buffer.h"
#include "cache/ops.h"
#include "observe/sample.h"

enum {
    WATCH_RING_EVENTS = 8192 /* a watcher that falls further behind loses events */
};

enum watch_kind {
    WATCH_FETCHES = 1,
    WATCH_MUTATIONS = 2,
    WATCH_EVICTIONS = 4,
    WATCH_DELETIONS = 8,
    WATCH_CONNECTIONS = 16,
};

enum watch_connection_event {
    WATCH_OPENED,
    WATCH_CLOSED,
    WATCH_CLOSED_ON_ERROR,
    WATCH_CLOSED_IDLE,
};

struct watch;

/* Returns the kinds that someone is watching, so that no other events need be logged. It costs one
 * relaxed load; ask once for a batch. */
unsigned watch_kinds(const struct watch *watch);

/* `connection` is the id that the line shows as cfd. */
void watch_log_fetch(struct watch *watch, int connection, const struct cache_key *key,
                     const struct cache_item *item);
void watch_log_miss(struct watch *watch, int connection, const struct cache_key *key,
                    enum cache_miss cause);
void watch_log_store(struct watch *watch, int connection, const struct cache_key *key,
                     const struct cache_store *store, enum cache_result result, unsigned class_id);
/* `meta`: the command was md. */
void watch_log_deletion(struct watch *watch, const struct cache_key *key,
                        const struct cache_item *item, bool meta);
/* `host` is the client's numeric address, or NULL on a UNIX socket. */
void watch_log_connection(struct watch *watch, int connection, enum watch_connection_event what,
                          const char *host, uint16_t port);
void watch_log_tls_error(struct watch *watch, int connection, const char *message);
/* Fits cache_config.on_eviction. */
void watch_log_eviction(void *watch, const char *key, size_t key_length,
                        const struct cache_item *item);

/* Returns NULL if memory runs out. */
struct watch *watch_create(void);
/* Call this before the first watcher is created. It is a step of its own because the cache is made
 * after the watch, which it needs for its eviction hook. */
void watch_set_cache(struct watch *watch, struct cache *cache);
void watch_destroy(struct watch *watch);

/* A watcher sees the events of these kinds from now on. NULL: out of memory. */
struct watcher *watcher_create(struct watch *watch, unsigned kinds);
void watcher_destroy(struct watcher *watcher);

/* Appends a bounded number of lines, with `skipped=N` in place of events that were overwritten
 * before it read them. Returns true if more are waiting. */
bool watcher_read(struct watcher *watcher, struct buffer *lines);

/* Fits stats_source.collect, with the watch as its context. */
void watch_collect_stats(void *context, struct sample *sample);
