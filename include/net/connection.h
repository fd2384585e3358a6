/* A client's connection. Only its worker touches it, but for the fields that `stats conns` reads.
 * While idle it holds no buffer. */
#pragma once

#include <event2/event.h>
#include <event2/event_struct.h>
#include <sys/queue.h>

#include "net/input.h"
#include "net/reply.h"
#include "net/tls_link.h"
#include "net/transfer.h"

enum connection_state {
    CONNECTION_READING,   /* waits for input */
    CONNECTION_RESUMING,  /* has work left, and runs in the next turn without a read */
    CONNECTION_POLLING,   /* a watcher: runs on a timer */
    CONNECTION_SENDING,   /* has unsent output, and is neither read nor run */
    CONNECTION_PAUSED,    /* an upload that waits for room in the budget */
    CONNECTION_LINGERING, /* has said all; input is discarded until the client closes */
};

TAILQ_HEAD(connection_queue, connection);

struct connection {
    struct event event;
    struct worker *worker;
    struct connection_queue *queue; /* the one that it stands in, or NULL */
    TAILQ_ENTRY(connection) in_queue;
    struct dialogue *dialogue;
    struct tls_link *tls; /* NULL: plain */
    struct reply *unsent; /* while SENDING */
    struct held_input input;
    int socket;
    bool throttled; /* the kernel takes little output that it cannot send at once */
    short watched;  /* EV_READ, EV_WRITE or 0 */
    _Atomic enum connection_state state;
    enum exchange_next next; /* once the output has gone */

    /* On the server's clock. */
    _Atomic int64_t active_at; /* bytes last came or went */
    int64_t progress_at;       /* an upload last gained a slot's worth, or output last moved */
    int64_t opened_at;

    size_t unsent_bytes; /* as counted in the workers' total */
    LIST_ENTRY(connection) in_worker;
};

/* Any thread. Returns NULL, and leaves the socket open, if memory runs out. */
struct connection *connection_create(struct server *server, int socket, bool use_tls);

/* A connection belongs to a worker between these two. Attaching may close it. */
void connection_attach(struct connection *connection, struct worker *worker);
void connection_detach(struct connection *connection);

/* Moves it to the end of a queue, or with NULL out of any. */
void connection_enqueue(struct connection *connection, struct connection_queue *queue);

/* Any of the rest may close and free the connection. */

/* Waits for what the state needs. */
void connection_enter(struct connection *connection, enum connection_state state);

/* All output has gone: goes on as `next` says. */
void connection_proceed(struct connection *connection);

/* Closes without losing what the kernel has yet to deliver. */
void connection_finish(struct connection *connection);
void connection_linger(struct connection *connection);

/* Closes at once. `reason` is for the verbose log, or NULL. */
void connection_close(struct connection *connection, const char *reason);

bool connection_has_unread_input(const struct connection *connection);
