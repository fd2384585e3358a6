/* A client's connection. Only its worker touches it, but for the fields that `stats conns` reads.
 * While idle it holds no buffer. */
#pragma once

#include "net/response.h"
#include "net/tls_connection.h"
#include "net/worker.h"
#include "observe/watch.h"

enum connection_state {
    CONNECTION_READING,   /* waits for input */
    CONNECTION_RESUMING,  /* has yielded, and runs in a later round without a read */
    CONNECTION_POLLING,   /* a watcher: runs on a timer */
    CONNECTION_SENDING,   /* has unsent output, and is neither read nor run */
    CONNECTION_WAITING,   /* is neither read nor run until connection_resume() */
    CONNECTION_LINGERING, /* has sent its last reply; input is discarded until the client closes */
};

/* What a READING connection is in the middle of. */
enum connection_reading {
    READING_REQUEST,
    READING_VALUE,
    READING_SKIPPED_VALUE,
};

struct connection {
    struct event event;
    struct worker *worker;
    struct connection_queue *queue; /* the one that it is in, or NULL */
    TAILQ_ENTRY(connection) in_queue;
    struct client *client;
    struct tls_connection *tls; /* NULL: plain */
    struct response *unsent;    /* while SENDING */
    struct upload *upload;      /* the value that it receives apart from `input`, or NULL */
    struct held_input input;
    int socket;
    bool last_was_upload; /* so the next request probably is one too */
    bool throttled;       /* TCP_NOTSENT_LOWAT is set; see throttle() in send.c */
    short events;         /* what `event` waits for: EV_READ, perhaps with EV_ET; EV_WRITE; or 0 */
    _Atomic enum connection_state state;
    _Atomic enum connection_reading reading;
    enum job_next next; /* what to do once the output has been sent */
    /* What watchers are told if it is closed in good order. */
    enum watch_connection_event ending;

    /* While WAITING. */
    enum wait_reason wait_reason;
    int64_t wait_rank;
    TAILQ_ENTRY(connection) in_waiting;

    /* Times on the daemon's clock. */
    _Atomic int64_t active_at; /* bytes last came or went */
    int64_t progress_at;       /* as that, or the daemon last stopped holding the client up */
    int64_t opened_at;

    size_t unsent_bytes;           /* as counted in the workers' total */
    struct cache_reply kept_reply; /* and by the disk tier */
    size_t undelivered; /* what the kernel held of the output at the last check of timeouts */
    LIST_ENTRY(connection) in_worker;
};

/* Any thread may call this. If memory runs out, it returns NULL and leaves the socket open. */
struct connection *connection_create(const struct workers *workers, int socket,
                                     struct service service);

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

static inline void connection_note_progress(struct connection *connection)
{
    connection->progress_at = connection->worker->now;
    store_relaxed(&connection->active_at, connection->worker->now);
}

/* Each of the calls below may close and free the connection. */

/* Sets the state, and waits for the event or joins the queue that goes with it. Returns false if it
 * has closed the connection. */
bool connection_enter(struct connection *connection, enum connection_state state);

/* Parks a connection that has no unsent output. It keeps its input, and waiting_review() asks those
 * of lower rank first whether they can go on. A thread that provides what it waits for should call
 * worker_wake(). */
void connection_wait(struct connection *connection, enum wait_reason reason, int64_t rank);
/* Ends the wait, which does not count as the client's stall. CONNECTION_READING reads on, and
 * CONNECTION_RESUMING runs a job with the input that it holds. Returns as connection_enter(). */
bool connection_resume(struct connection *connection, enum connection_state state);

/* Whether it is to be finished once its present output has been sent. */
static inline bool connection_is_ending(const struct connection *connection)
{
    bool ended = connection->tls && connection->tls->state >= TLS_ENDED;
    return connection->next == JOB_CLOSE ||
           (ended && (connection->next == JOB_READ || connection->next == JOB_POLL));
}

/* Call when all output has been sent. Enters the state that `next` asks for. Returns false if the
 * connection is finished, and so may have been closed. */
bool connection_proceed(struct connection *connection);

/* Closes without losing replies that the kernel has yet to deliver, by lingering if necessary. */
void connection_finish(struct connection *connection);
/* Discards the input of a lingering connection, and closes it when the client has. */
void connection_linger(struct connection *connection);

/* Closes at once. `reason` is for the verbose log, or NULL. */
void connection_close(struct connection *connection, const char *reason);
/* The same, for the error number of a read or write, or 0 at the end of the input. */
void connection_close_on_error(struct connection *connection, int error);
