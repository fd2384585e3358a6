/* Turns clients' bytes into replies: parses a batch, prefetches its keys, executes it in order.
 * It knows no sockets, so tests and fuzzers drive it directly. One executor serves one thread. */
#pragma once

#include "base/buffer.h"
#include "cache/ops.h"
#include "daemon/server.h"

enum {
    EXECUTOR_EXCHANGES_MAX = 64,       /* in one run */
    EXECUTOR_REPLY_BYTES = 64 << 10,   /* an exchange pauses once it has copied so much, */
    EXECUTOR_REPLY_PINS = 8,           /* or pinned so many values, */
    EXECUTOR_PINNED_BYTES = 256 << 10, /* or so many bytes */
    EXECUTOR_LINE_MAX = 32 << 20,      /* of a retrieval; other lines are far shorter */
};

/* The protocol's state for one connection. Small: an idle connection holds little else. */
struct dialogue;

/* A pinned value that goes out before output.bytes.bytes[offset]. */
struct splice {
    size_t offset;
    struct cache_pin pin;
};

/* The replies of one run, exchange after exchange. The caller empties it and owns the pins. */
struct output {
    struct buffer bytes;
    size_t splice_count;
    struct splice splices[EXECUTOR_EXCHANGES_MAX * EXECUTOR_REPLY_PINS];
};

/* What to do once the exchange's replies are sent. */
enum exchange_next {
    EXCHANGE_READ,   /* run again when more input has come */
    EXCHANGE_RESUME, /* run again in a later turn, with or without more input */
    EXCHANGE_POLL,   /* a watcher: run again in a few milliseconds; it is never idle */
    EXCHANGE_CLOSE,
};

/* One connection's share of a run. */
struct exchange {
    struct dialogue *dialogue;
    const char *input; /* starts with the bytes that the last run did not consume */
    size_t input_length;

    size_t consumed;
    /* With EXCHANGE_READ: the whole length of the unfinished request that starts at `consumed`,
     * or 0 while that is unknown. The client announced it: reserve nothing on its word. */
    size_t wanted;
    size_t reply_begin, reply_end;   /* in output.bytes */
    size_t splice_begin, splice_end; /* in output.splices */
    enum exchange_next next;
    bool reply_lost; /* the output could not grow */
};

/* The rest of the counts come from the cache. */
enum executor_counter {
    EXECUTOR_CMD_FLUSH,
    EXECUTOR_CMD_META,
    EXECUTOR_AUTH_CMDS,
    EXECUTOR_AUTH_ERRORS,
    EXECUTOR_CONN_YIELDS,
    EXECUTOR_COUNTERS
};

/* Both return NULL when memory runs out. `id` names the connection in logs. */
struct executor *executor_create(struct server *server, struct cache_session *session);
struct dialogue *dialogue_create(const struct server *server, int id);
void executor_destroy(struct executor *executor);
void dialogue_destroy(struct dialogue *dialogue);

/* Ticks the cache and serves the exchanges, each of another dialogue. The replies do not depend on
 * how a dialogue's input is cut. If the output cannot grow, the exchanges that lose a reply by it
 * get none and EXCHANGE_CLOSE. */
void executor_run(struct executor *executor, struct exchange *exchanges, size_t count,
                  struct output *output);

/* Any thread may ask. Counts from the start. */
uint64_t executor_counter(const struct executor *executor, enum executor_counter counter);

/* Gives up the unfinished request that the dialogue waits for, to free its memory. The caller runs
 * the exchange once more with the input that it holds: that is consumed, the request is answered
 * with an error, and its rest is skipped as it comes. */
void dialogue_refuse_unfinished(struct dialogue *dialogue);

bool dialogue_awaits_authentication(const struct dialogue *dialogue);
