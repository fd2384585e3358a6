#include "net/connection.h"

#include <errno.h>
#include <linux/sockios.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/log.h"
#include "net/send.h"
#include "net/worker.h"

struct connection *connection_create(struct server *server, int socket, bool use_tls)
{
    struct connection *connection = calloc(1, sizeof *connection);
    if (!connection)
        return NULL;
    connection->socket = socket;
    connection->opened_at = clock_elapsed(server->clock);
    atomic_init(&connection->active_at, connection->opened_at);
    connection->dialogue = dialogue_create(server, socket);
    if (connection->dialogue && (!use_tls || (connection->tls = tls_link_create(server->tls))))
        return connection;
    if (connection->dialogue)
        dialogue_destroy(connection->dialogue);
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

static void on_ready(evutil_socket_t socket, short events, void *context)
{
    (void)socket, (void)events;
    struct connection *connection = context;
    struct worker *worker = connection->worker;
    enum connection_state state = load_relaxed(&connection->state);
    bool behind = state == CONNECTION_RESUMING || state == CONNECTION_SENDING;
    connection_enqueue(connection, behind ? &worker->backlog : &worker->ready);
}

/* Events are level-triggered, so a connection that is left with input is reported again. */
static bool watch_for(struct connection *connection, short events)
{
    if (likely(connection->watched == events))
        return true;
    if (connection->watched)
        event_del(&connection->event);
    connection->watched = 0;
    if (!events)
        return true;
    event_assign(&connection->event, connection->worker->base, connection->socket,
                 (short)(events | EV_PERSIST), on_ready, connection);
    if (event_add(&connection->event, NULL) != 0)
        return false;
    connection->watched = events;
    return true;
}

static void set_state(struct connection *connection, enum connection_state state)
{
    struct workers *workers = connection->worker->workers;
    enum connection_state old = load_relaxed(&connection->state);
    if (likely(old == state))
        return;
    store_relaxed(&connection->state, state);
    if (old == CONNECTION_PAUSED)
        atomic_fetch_sub(&workers->uploads.waiting, 1);
    /* Any worker may hold the stalled uploads that are in the way. */
    if (state == CONNECTION_PAUSED && atomic_fetch_add(&workers->uploads.waiting, 1) == 0)
        for (unsigned i = 0; i < workers->count; i++)
            worker_wake(workers->each[i]);
}

void connection_enter(struct connection *connection, enum connection_state state)
{
    struct worker *worker = connection->worker;
    struct connection_queue *queue = NULL;
    short events = EV_READ;
    switch (state) {
    case CONNECTION_READING:
    case CONNECTION_LINGERING:
        break;
    case CONNECTION_RESUMING:
        queue = &worker->backlog;
        events = connection->watched;
        break;
    case CONNECTION_POLLING:
        queue = &worker->polling;
        break;
    case CONNECTION_SENDING:
        events = EV_WRITE;
        break;
    case CONNECTION_PAUSED:
        queue = &worker->paused;
        events = 0;
        break;
    }
    set_state(connection, state);
    connection_enqueue(connection, queue);
    if (unlikely(!watch_for(connection, events)))
        connection_close(connection, "out of memory for its event");
}

void connection_proceed(struct connection *connection)
{
    bool ended = connection->tls && connection->tls->state >= TLS_ENDED;
    if (likely(connection->next == EXCHANGE_READ && !ended))
        connection_enter(connection, CONNECTION_READING);
    else if (connection->next == EXCHANGE_RESUME)
        connection_enter(connection, CONNECTION_RESUMING);
    else if (connection->next == EXCHANGE_POLL && !ended)
        connection_enter(connection, CONNECTION_POLLING);
    else
        connection_finish(connection);
}

void connection_attach(struct connection *connection, struct worker *worker)
{
    connection->worker = worker;
    pthread_mutex_lock(&worker->lock);
    LIST_INSERT_HEAD(&worker->connections, connection, in_worker);
    pthread_mutex_unlock(&worker->lock);
    if (connection->tls || worker->server->credentials ||
        worker->server->settings->idle_timeout_seconds)
        worker->patrol_wanted = true;
    connection_enter(connection, CONNECTION_READING);
}

void connection_detach(struct connection *connection)
{
    struct worker *worker = connection->worker;
    watch_for(connection, 0);
    connection_enqueue(connection, NULL);
    pthread_mutex_lock(&worker->lock);
    LIST_REMOVE(connection, in_worker);
    pthread_mutex_unlock(&worker->lock);
    atomic_fetch_sub(&worker->connection_count, 1);
}

void connection_close(struct connection *connection, const char *reason)
{
    struct worker *worker = connection->worker;
    if (reason)
        log_line(LOG_VERBOSE, "connection %d closed: %s", connection->socket, reason);
    connection_detach(connection);
    set_state(connection, CONNECTION_LINGERING);
    if (connection->unsent || connection->input.bytes || connection->tls)
        worker_note_bulk(worker);
    send_drop_unsent(connection);
    input_release(&worker->inputs, &connection->input);
    dialogue_destroy(connection->dialogue);
    if (connection->tls)
        tls_link_destroy(connection->tls);
    /* First, so that a client that sees the close finds the place free. */
    atomic_fetch_sub(&worker->workers->connection_count, 1);
    close(connection->socket);
    free(connection);
}

static bool kernel_holds_bytes(const struct connection *connection, unsigned long which_queue)
{
    int bytes = 0;
    return ioctl(connection->socket, which_queue, &bytes) == 0 && bytes > 0;
}

bool connection_has_unread_input(const struct connection *connection)
{
    return kernel_holds_bytes(connection, SIOCINQ);
}

/* Input that meets a closed socket resets it, and the kernel then drops the replies that it has
 * not delivered. So the socket stays open, and is drained, while that could happen. */
void connection_finish(struct connection *connection)
{
    struct worker *worker = connection->worker;
    struct tls_link *link = connection->tls;
    if (link) {
        tls_link_say_goodbye(link);
        if (tls_link_unsent(link))
            send(connection->socket, link->sealed.bytes + link->sent, tls_link_unsent(link),
                 MSG_DONTWAIT | MSG_NOSIGNAL);
    }
    if ((!kernel_holds_bytes(connection, SIOCOUTQ) && !connection_has_unread_input(connection)) ||
        shutdown(connection->socket, SHUT_WR) != 0) {
        connection_close(connection, NULL);
        return;
    }
    input_release(&worker->inputs, &connection->input);
    connection->progress_at = worker->now;
    worker->patrol_wanted = true;
    connection_enter(connection, CONNECTION_LINGERING);
}

void connection_linger(struct connection *connection)
{
    char discarded[16 << 10];
    ssize_t length = recv(connection->socket, discarded, sizeof discarded, MSG_DONTWAIT);
    if (length == 0 || (length < 0 && errno != EAGAIN))
        connection_close(connection, NULL);
}
