/* An event of `watch` as it lies in the ring, and its line. Private to src/observe. */
#pragma once

#include <time.h>

#include "base/buffer.h"
#include "cache/ops.h"

enum watch_event_type {
    EVENT_HIT,
    EVENT_MISS,
    EVENT_STORE,
    EVENT_EVICTION,
    EVENT_DELETION,
    EVENT_CONNECTION,
    EVENT_TLS_ERROR,
};

enum {
    EVENT_MODE_CAS = CACHE_PREPEND + 1
};

struct watch_event {
    struct timespec time;
    int connection;
    int32_t ttl;
    uint32_t size;
    uint32_t idle_seconds;
    uint16_t port;
    uint8_t kind;   /* the number of its bit in enum watch_kind */
    uint8_t type;   /* enum watch_event_type */
    uint8_t result; /* enum cache_result, cache_miss or watch_connection_event */
    uint8_t mode;   /* enum cache_store_mode, or EVENT_MODE_CAS */
    uint8_t class_id;
    bool fetched;
    bool meta;
    uint8_t key_length;
    char key[CACHE_KEY_MAX]; /* or a client's address, or the text of an error */
};

/* Appends the line, with memcached's fields in memcached's order. */
void watch_event_format(const struct watch_event *event, uint64_t id, struct buffer *lines);
