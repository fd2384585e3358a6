#include "net/connection.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/log.h"
#include "net/socket.h"
#include "net/socket_report.h"
#include "net/upload.h"

struct connection *connection_create(const struct workers *workers, int socket,
                                     struct service service)
{
    bool use_tls = service.tls != TLS_NONE;
    assert(workers->tls || !use_tls);
    struct connection *connection = calloc(1, sizeof *connection);
    if (!connection)
        return NULL;
    connection->socket = socket;
    connection->ending = WATCH_CLOSED;
    connection->opened_at = clock_elapsed(workers->clock);
    atomic_init(&connection->active_at, connection->opened_at);
    connection->client = client_create(workers->settings, workers->executor.credentials, socket);
    if (connection->client && service.has_protocol)
        client_set_protocol(connection->client, service.protocol);
    if (connection->client &&
        (!use_tls || (connection->tls = tls_connection_create(workers->tls, service.tls))))
        return connection;
    if (connection->client)
        client_destroy(connection->client);
    free(connection);
    return NULL;
}

void connection_enqueue(struct connection *connection, struct connection_queue *queue)
{
    if (connection->queue == queue)
        return;
    if (connection->queue)
        TAILQ_REMOVE(connection->queue, connection, in_queue);
    if (queue)
        TAILQ_INSERT_TAIL(queue, connection, in_queue);
    connection->queue = queue;
}

static bool set_events(struct connection *connection, short events);

static void on_ready(evutil_socket_t socket, short events, void *context)
{
    (void)socket, (void)events;
    struct connection *connection = context;
    struct worker *worker = connection->worker;
    enum connection_state state = load_relaxed(&connection->state);
    if (unlikely(state == CONNECTION_WAITING) && connection->wait_reason == WAIT_DISK) {
        set_events(connection, 0);
        return;
    }
    bool behind = state == CONNECTION_RESUMING || state == CONNECTION_SENDING;
    connection_enqueue(connection, behind ? &worker->deferred : &worker->ready);
}

/* Events are level-triggered, so a connection that is left with input is reported again. */
static bool set_events(struct connection *connection, short events)
{
    if (likely(connection->events == events))
        return true;
    if (connection->events)
        event_del(&connection->event);
    connection->events = 0;
    if (!events)
        return true;
    event_assign(&connection->event, connection->worker->base, connection->socket,
                 (short)(events | EV_PERSIST), on_ready, connection);
    if (event_add(&connection->event, NULL) != 0)
        return false;
    connection->events = events;
    return true;
}

static void join_waiting(struct connection *connection)
{
    struct worker *worker = connection->worker;
    struct connection *after = TAILQ_LAST(&worker->waiting, connection_queue);
    while (after && after->wait_rank > connection->wait_rank)
        after = TAILQ_PREV(after, connection_queue, in_waiting);
    if (after)
        TAILQ_INSERT_AFTER(&worker->waiting, after, connection, in_waiting);
    else
        TAILQ_INSERT_HEAD(&worker->waiting, connection, in_waiting);
    atomic_fetch_add(&worker->workers->waiting[connection->wait_reason], 1);
}

static void set_state(struct connection *connection, enum connection_state state)
{
    struct worker *worker = connection->worker;
    enum connection_state old = load_relaxed(&connection->state);
    if (likely(old == state))
        return;
    store_relaxed(&connection->state, state);
    if (old == CONNECTION_WAITING) {
        TAILQ_REMOVE(&worker->waiting, connection, in_waiting);
        atomic_fetch_sub(&worker->workers->waiting[connection->wait_reason], 1);
    }
    if (state == CONNECTION_WAITING)
        join_waiting(connection);
}

bool connection_enter(struct connection *connection, enum connection_state state)
{
    struct worker *worker = connection->worker;
    assert((state == CONNECTION_SENDING) == (connection->unsent != NULL));
    struct connection_queue *queue = NULL;
    short events = EV_READ;
    switch (state) {
    case CONNECTION_READING:
    case CONNECTION_LINGERING:
        break;
    case CONNECTION_RESUMING:
        queue = &worker->deferred;
        events = connection->events;
        break;
    case CONNECTION_POLLING:
        queue = &worker->polling;
        break;
    case CONNECTION_SENDING:
        events = EV_WRITE;
        break;
    case CONNECTION_WAITING:
        /* An upload looks at each arrival once, since that may make it whole. */
        events = connection->wait_reason == WAIT_UPLOAD ? EV_READ | EV_ET : 0;
        /* Most clients send nothing while the disk is read. So the event stays until it fires,
         * which saves two system calls a hit. */
        if (connection->wait_reason == WAIT_DISK && connection->events == EV_READ)
            events = EV_READ;
        break;
    }
    set_state(connection, state);
    connection_enqueue(connection, queue);
    if (likely(set_events(connection, events)))
        return true;
    connection_close(connection, "out of memory for its event");
    return false;
}

void connection_wait(struct connection *connection, enum wait_reason reason, int64_t rank)
{
    assert(load_relaxed(&connection->state) != CONNECTION_WAITING);
    connection->wait_reason = reason;
    connection->wait_rank = rank;
    connection_enter(connection, CONNECTION_WAITING);
}

bool connection_resume(struct connection *connection, enum connection_state state)
{
    assert(load_relaxed(&connection->state) == CONNECTION_WAITING);
    connection_note_progress(connection);
    return connection_enter(connection, state);
}

bool connection_proceed(struct connection *connection)
{
    assert(!connection->unsent);
    if (unlikely(connection_is_ending(connection))) {
        connection_finish(connection);
        return false;
    }
    if (likely(connection->next == JOB_READ))
        return connection_enter(connection, CONNECTION_READING);
    /* One that has yielded amid values from the disk waits for its turn too; see waiting.c. */
    if (connection->next == JOB_WAIT ||
        (connection->next == JOB_RESUME && client_has_loaded_values(connection->client))) {
        connection->worker->review_due |= !client_is_waiting(connection->client);
        connection->wait_reason = WAIT_DISK;
        connection->wait_rank = connection->worker->now;
        return connection_enter(connection, CONNECTION_WAITING);
    }
    if (connection->next == JOB_RESUME)
        return connection_enter(connection, CONNECTION_RESUMING);
    assert(connection->next == JOB_POLL);
    return connection_enter(connection, CONNECTION_POLLING);
}

void connection_hand_over(struct connection *connection, struct worker *worker)
{
    assert(!connection->queue && !connection->events);
    atomic_fetch_add(&worker->connection_count, 1);
    pthread_mutex_lock(&worker->lock);
    bool first = TAILQ_EMPTY(&worker->new_connections);
    connection_enqueue(connection, &worker->new_connections);
    pthread_mutex_unlock(&worker->lock);
    if (first)
        worker_wake(worker);
}

void connection_attach(struct connection *connection, struct worker *worker)
{
    connection->worker = worker;
    pthread_mutex_lock(&worker->lock);
    LIST_INSERT_HEAD(&worker->connections, connection, in_worker);
    pthread_mutex_unlock(&worker->lock);
    if (connection->tls || worker->workers->executor.credentials ||
        worker->workers->settings->idle_timeout_seconds)
        worker->timeouts_pending = true;
    connection_enter(connection, CONNECTION_READING);
}

void connection_detach(struct connection *connection)
{
    struct worker *worker = connection->worker;
    set_events(connection, 0);
    connection_enqueue(connection, NULL);
    pthread_mutex_lock(&worker->lock);
    LIST_REMOVE(connection, in_worker);
    pthread_mutex_unlock(&worker->lock);
    atomic_fetch_sub(&worker->connection_count, 1);
}

void connection_count_unsent(struct connection *connection, size_t bytes)
{
    atomic_fetch_add_explicit(&connection->worker->workers->unsent_bytes,
                              bytes - connection->unsent_bytes, memory_order_relaxed);
    connection->unsent_bytes = bytes;
}

void connection_drop_unsent(struct connection *connection)
{
    if (!connection->unsent)
        return;
    response_discard(connection->unsent, connection->worker->session);
    free(connection->unsent);
    connection->unsent = NULL;
    connection_count_unsent(connection, 0);
    if (connection->worker->disk)
        cache_port_drop_reply(connection->worker->disk, connection->kept_reply);
}

void connection_close_on_error(struct connection *connection, int error)
{
    /* Health probes and exiting clients close with a reset, which is not worth a log line. */
    bool client_left = !error || error == ECONNRESET || error == EPIPE;
    /* A client that has said goodbye need not stay for our close_notify. */
    if (error && !(client_left && connection->tls && connection_is_ending(connection)))
        connection->ending = WATCH_CLOSED_ON_ERROR;
    connection_close(connection, client_left ? NULL : strerror(error));
}

void connection_close(struct connection *connection, const char *reason)
{
    struct worker *worker = connection->worker;
    if (reason)
        log_line(LOG_VERBOSE, "connection %d closed: %s", connection->socket, reason);
    socket_report_event(worker->workers->executor.watch, connection->socket,
                        reason ? WATCH_CLOSED_ON_ERROR : connection->ending);
    connection_detach(connection);
    set_state(connection, CONNECTION_LINGERING); /* so that it no longer counts as waiting */
    if (connection->unsent || connection->input.bytes || connection->tls)
        worker_note_large_buffers(worker);
    connection_drop_unsent(connection);
    upload_end(connection);
    input_release(&worker->inputs, &connection->input);
    client_destroy(connection->client);
    if (connection->tls)
        tls_connection_destroy(connection->tls);
    /* Count down before closing. Otherwise a client that sees the close and reconnects at once
     * could be refused for being over the limit. */
    atomic_fetch_sub(&worker->workers->connection_count, 1);
    close(connection->socket);
    free(connection);
}

/* If input arrives at a closed socket, the kernel resets the connection and drops the replies that
 * it has not yet delivered. So while that could happen, the socket stays open and its input is
 * discarded. */
void connection_finish(struct connection *connection)
{
    struct worker *worker = connection->worker;
    struct tls_connection *tls = connection->tls;
    if (tls) {
        tls_connection_shut_down(tls);
        if (tls_connection_unsent(tls))
            send(connection->socket, tls->outgoing.bytes + tls->sent, tls_connection_unsent(tls),
                 MSG_DONTWAIT | MSG_NOSIGNAL);
    }
    if ((!socket_undelivered(connection->socket) && !socket_unread(connection->socket)) ||
        shutdown(connection->socket, SHUT_WR) != 0) {
        connection_close(connection, NULL);
        return;
    }
    upload_end(connection);
    input_release(&worker->inputs, &connection->input);
    connection->progress_at = worker->now;
    worker->timeouts_pending = true;
    connection_enter(connection, CONNECTION_LINGERING);
}

void connection_linger(struct connection *connection)
{
    char discarded[16 << 10];
    ssize_t length = recv(connection->socket, discarded, sizeof discarded, MSG_DONTWAIT);
    if (length == 0 || (length < 0 && errno != EAGAIN))
        connection_close(connection, NULL);
}
