/* A record of concurrent calls on a cache, and the check that it is linearizable: for each key, the
 * calls must have an order that respects real time and that one sequential model explains.
 *
 * Evictions are events too, so no miss is excused: an item is there until it is deleted, flushed,
 * reported as evicted or past its expiry time, and never again after that. */
#pragma once

#include <stdio.h>

#include "cache/ops.h"

enum {
    HISTORY_VALUE_MAX = 48 << 10, /* the cache's max_value */
    CAS_UNSEEN = 0,               /* an invalidation gave a number that no reply has shown yet */
};

/* What a value means to incr and decr. */
enum shape {
    SHAPE_TEXT,          /* empty, or starts with a letter */
    SHAPE_DIGITS,        /* and nothing else */
    SHAPE_DIGITS_SPACED, /* digits, a space, and then anything */
};

/* An item, with a digest for its value. It has no padding, so memcmp() compares it. */
struct version {
    uint64_t cas;
    uint64_t digest;
    uint64_t number;
    uint32_t length;
    uint32_t flags;
    cache_time expires;
    uint16_t marks;
    uint8_t shape;
    bool present;
};

enum event_kind {
    EVENT_READ, /* cache_get() or cache_fetch() */
    EVENT_STORE,
    EVENT_DELETE,
    EVENT_ARITHMETIC,
    EVENT_EVICTION,
    EVENT_FLUSH, /* belongs to every key */
};

struct event {
    uint64_t start, end;         /* moments of one counter */
    cache_time earliest, latest; /* the cache's time before and after */
    uint32_t key;
    enum event_kind kind;

    enum cache_store_mode mode;
    bool compare, touch, vivify, may_win, invalidate, decrement;
    uint64_t chosen_cas;  /* for a store or an invalidation; 0 leaves it to the cache */
    struct version given; /* `number` is the delta, and the initial value too */

    enum cache_result result;
    bool won;
    struct version seen; /* as far as the reply tells */
};

/* history_model.c */

uint64_t history_digest(const char *bytes, size_t length);
/* Goes on with the digest of the bytes before these. */
uint64_t history_digest_more(uint64_t digest, const char *bytes, size_t length);
/* Applies an event to a key's state. Returns false if that state cannot have given its reply. */
bool history_apply(const struct event *event, struct version *state);
/* Whether the event changes no state that can give its reply. */
bool history_only_reads(const struct event *event);

/* history_check.c */

struct verdict {
    const char *fault;   /* NULL: linearizable */
    uint64_t overlapped; /* events that began while another on their key was under way */
    uint64_t guesses;    /* the work of the search */
};

/* Sorts the events. Prints those that led to a fault on `log`, unless that is NULL. */
struct verdict history_check(struct event *events, size_t count, FILE *log);
