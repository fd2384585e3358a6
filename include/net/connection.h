/* A client's connection. Only its worker touches it, but for the fields that `stats conns` reads.
 * While idle it holds no buffer. */
#pragma once

#include "net/response.h"
#include "net/tls_connection.h"
#include "net/worker.h"

enum connection_state {
    CONNECTION_READING,   /* waits for input */
    CONNECTION_RESUMING,  /* has yielded, and runs in a later round without a read */
    CONNECTION_POLLING,   /* a watcher: runs on a timer */
    CONNECTION_SENDING,   /* has unsent output, and is neither read nor run */
    CONNECTION_PAUSED,    /* an upload that waits for room in the budget */
    CONNECTION_LINGERING, /* has sent its last reply; input is discarded until the client closes */
};

struct connection {
    struct event event;
    struct worker *worker;
    struct connection_queue *queue; /* the one that it is in, or NULL */
    TAILQ_ENTRY(connection) in_queue;
    struct client *client;
    struct tls_connection *tls; /* NULL: plain */
    struct response *unsent;    /* while SENDING */
    struct held_input input;
    int socket;
    bool throttled; /* TCP_NOTSENT_LOWAT is set; see throttle() in send.c */
    short events;   /* what `event` waits for: EV_READ, EV_WRITE or 0 */
    _Atomic enum connection_state state;
    enum job_next next; /* what to do once the output has been sent */

    /* Times on the daemon's clock. */
    _Atomic int64_t active_at; /* bytes last came or went */
    int64_t progress_at;       /* an upload last grew by INPUT_BUFFER_BYTES, or output last moved */
    int64_t opened_at;

    size_t unsent_bytes; /* as counted in the workers' total */
    LIST_ENTRY(connection) in_worker;
};

/* Any thread may call this. If memory runs out, it returns NULL and leaves the socket open. */
struct connection *connection_create(const struct workers *workers, int socket, bool use_tls);

/* Gives a new or detached connection to a worker, which attaches it in its next round. Any thread
 * may call this. */
void connection_hand_over(struct connection *connection, struct worker *worker);

/* A connection belongs to a worker from the first of these to the second. Attaching closes it if
 * memory runs out. */
void connection_attach(struct connection *connection, struct worker *worker);
void connection_detach(struct connection *connection);

/* Moves it to the end of a queue, or with NULL out of any. */
void connection_enqueue(struct connection *connection, struct connection_queue *queue);

/* Sets the memory that the unsent output holds, and updates the workers' total. */
void connection_count_unsent(struct connection *connection, size_t bytes);
/* Frees the unsent output, if there is any. */
void connection_drop_unsent(struct connection *connection);

bool connection_has_unread_input(const struct connection *connection);

/* Each of the calls below may close and free the connection. */

/* Sets the state, and waits for the event or joins the queue that goes with it. */
void connection_enter(struct connection *connection, enum connection_state state);

/* Call when all output has been sent. Enters the state that `next` asks for. */
void connection_proceed(struct connection *connection);

/* Closes without losing replies that the kernel has yet to deliver, by lingering if necessary. */
void connection_finish(struct connection *connection);
/* Discards the input of a lingering connection, and closes it when the client has. */
void connection_linger(struct connection *connection);

/* Closes at once. `reason` is for the verbose log, or NULL. */
void connection_close(struct connection *connection, const char *reason);
