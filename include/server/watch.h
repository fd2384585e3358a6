/* Events for the clients of `watch`. Logging one never waits for a watcher. */
#pragma once

#include "cache/ops.h"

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
