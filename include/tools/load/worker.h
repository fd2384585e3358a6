/* One thread's connections, and the state that outlasts a phase. */
#pragma once

#include "tools/load/client.h"
#include "tools/workload/transport.h"

enum {
    WORKER_PRELOAD_DEPTH = 32 /* sets under way on a connection */
};

/* What all workers share. */
struct worker_shared {
    const struct settings *settings;
    struct stream *stream;
    enum phase phase;
    struct bound bound;
    const _Atomic bool *interrupted; /* send no more, and wait briefly for the answers */
    _Atomic bool failed;             /* stop at once */
};

struct connection {
    struct client client;
    struct transport transport;
    size_t sent;           /* of the output */
    int64_t last_activity; /* when the server last read or wrote, while it owes a reply */
    struct connection *next_ready;
    bool listed_ready, listed_dirty; /* in the loop's lists of those names */
    bool blocked;                    /* the socket took only part of the output */
};

struct worker {
    struct worker_shared *shared;
    unsigned number;
    struct connection *connections;
    size_t connection_count;
    int epoll;
    struct client_config config;
    struct fault fault;
    struct tally tally; /* of the current phase; the caller zeroes it */
};

/* Makes the worker's connections. Close it even if this fails. */
bool worker_open(struct worker *worker, struct worker_shared *shared, unsigned number,
                 struct endpoint *endpoint);
void worker_close(struct worker *worker);

/* Has epoll report input, and room for output while the connection is blocked. */
bool worker_watch(struct worker *worker, struct connection *connection, int how);
