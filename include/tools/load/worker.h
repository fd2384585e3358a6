/* A thread's share of the connections, and the event loop that drives them through one phase. */
#pragma once

#include "tools/load/conversation.h"
#include "tools/load/transport.h"

enum {
    WORKER_PRELOAD_DEPTH = 32 /* sets under way on a connection */
};

/* What all workers share. */
struct crew {
    const struct settings *settings;
    struct stream *stream;
    enum phase phase;
    struct bound bound;
    const _Atomic bool *interrupted; /* send no more, and wait briefly for the answers */
    _Atomic bool failed;             /* stop at once */
};

struct connection {
    struct conversation conversation;
    struct transport transport;
    size_t sent;       /* of the output */
    int64_t last_sign; /* of life from the server, while it owes an answer */
    struct connection *next_open;
    bool listed_open, listed_dirty, blocked;
};

struct worker {
    struct crew *crew;
    unsigned number;
    struct connection *connections;
    size_t connection_count;
    int epoll;
    struct manner manner;
    struct fault fault;
    struct tally tally; /* of the current phase; the caller zeroes it */
};

/* Makes the worker's connections. Close it even if this fails. */
bool worker_open(struct worker *worker, struct crew *crew, unsigned number,
                 struct endpoint *endpoint);
void worker_close(struct worker *worker);

/* Has epoll report input, and room for output while the connection is blocked. */
bool worker_watch(struct worker *worker, struct connection *connection, int how);

/* A thread's main function, for a struct worker. */
void *worker_run(void *context);
