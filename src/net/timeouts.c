#include "net/timeouts.h"

#ifdef HAVE_JEMALLOC
#include <jemalloc/jemalloc.h>
#endif

#include "base/log.h"
#include "net/send.h"
#include "net/socket.h"
#include "net/upload.h"

#define PERIOD NANOS_PER_SECOND

#define HANDSHAKE_TIME (10 * NANOS_PER_SECOND)
#define AUTHENTICATION_TIME (30 * NANOS_PER_SECOND)
/* A client has stalled when no byte has moved for so long. That is more than a garbage collection
 * takes, or several retransmissions in a row. */
#define STALL_TIME (10 * NANOS_PER_SECOND)
#define PIN_STALL_TIME (60 * NANOS_PER_SECOND) /* a pinned item cannot be evicted */
#define QUIET_TIME (3 * NANOS_PER_SECOND / 2)  /* before buffers go back to the system */

int64_t timeouts_period(const struct worker *worker)
{
    return worker->timeouts_pending ? PERIOD : 0;
}

/* Returns whether a time limit has run out. Since the limit applies to a connection, this also asks
 * for another check later. */
static bool has_lasted(struct worker *worker, int64_t since, int64_t limit)
{
    worker->timeouts_pending = true;
    return worker->now - since >= limit;
}

/* The kernel can hold megabytes of replies, and asks for more only when a third of them have gone.
 * So a slow reader's progress shows in the kernel's queue long before the next write. Returns what
 * is in that queue. */
static size_t follow_delivery(struct connection *connection)
{
    size_t undelivered = socket_undelivered(connection->socket);
    if (undelivered != connection->undelivered)
        connection_note_progress(connection);
    return connection->undelivered = undelivered;
}

/* Whether other connections wait for the memory that this one's unfinished request holds. */
static bool holds_up_others(const struct connection *connection)
{
    const struct workers *workers = connection->worker->workers;
    const struct upload *upload = connection->upload;
    bool waits = load_relaxed(&connection->state) == CONNECTION_WAITING;
    if (connection->input.mapped && load_relaxed(&workers->waiting[WAIT_LONG_LINE]))
        return true;
    return upload && (upload->ticket.charged || upload->ticket.widened) &&
           (load_relaxed(&workers->waiting[WAIT_UPLOAD]) > waits || send_pins_crowd_cache(workers));
}

static bool check_lingering(struct worker *worker, struct connection *connection)
{
    if (load_relaxed(&connection->state) != CONNECTION_LINGERING)
        return false;
    follow_delivery(connection);
    if (has_lasted(worker, connection->progress_at, STALL_TIME))
        connection_close(connection, NULL);
    return true;
}

static bool check_handshake(struct worker *worker, struct connection *connection)
{
    if (!connection->tls || connection->tls->established ||
        !has_lasted(worker, connection->opened_at, HANDSHAKE_TIME))
        return false;
    worker_count(worker, STAT_SSL_HANDSHAKE_ERRORS, 1);
    connection_close(connection, "no TLS handshake in time");
    return true;
}

static bool check_authentication(struct worker *worker, struct connection *connection)
{
    if (!client_awaits_authentication(connection->client) ||
        !has_lasted(worker, connection->opened_at, AUTHENTICATION_TIME))
        return false;
    worker_count(worker, STAT_AUTH_TIMEOUTS, 1);
    connection_close(connection, "no authentication in time");
    return true;
}

static bool check_output(struct worker *worker, struct connection *connection)
{
    if (!connection->unsent)
        return false;
    /* With an empty queue, the delay is not the client's fault: the kernel is short of memory. */
    if (!follow_delivery(connection) || !has_lasted(worker, connection->progress_at, STALL_TIME)) {
        worker->timeouts_pending = true;
        return false;
    }
    bool pins_too_long = connection->unsent->pinned_count &&
                         (has_lasted(worker, connection->progress_at, PIN_STALL_TIME) ||
                          send_pins_crowd_cache(worker->workers));
    if (!pins_too_long && !holds_up_others(connection) &&
        load_relaxed(&worker->workers->unsent_bytes) <= SEND_UNSENT_BUDGET)
        return false;
    worker_count(worker, STAT_SLOW_READERS_CLOSED, 1);
    connection_close(connection, "it does not read its replies");
    return true;
}

/* Whether the client is free to send. If input is waiting to be read, the delay is not its fault:
 * this process may have been stopped. */
static bool may_send(struct connection *connection)
{
    enum connection_state state = load_relaxed(&connection->state);
    struct upload *upload = connection->upload;
    if (state == CONNECTION_WAITING && connection->wait_reason == WAIT_UPLOAD)
        return upload->hopeful && socket_has_room(connection->socket) &&
               socket_unread(connection->socket) == upload->unread;
    return state == CONNECTION_READING && !socket_unread(connection->socket);
}

static bool check_unfinished_request(struct worker *worker, struct connection *connection)
{
    if ((!connection->upload && !connection->input.mapped) ||
        !has_lasted(worker, connection->progress_at, PERIOD) || !holds_up_others(connection) ||
        !may_send(connection))
        return false;
    if (connection->input.mapped)
        input_shrink(&worker->inputs, &connection->input);
    if (!has_lasted(worker, connection->progress_at, STALL_TIME))
        return false;
    worker_count(worker, STAT_UPLOADS_REFUSED, 1);
    log_line(LOG_VERBOSE, "connection %d: a stalled request is refused, as others need its memory",
             connection->socket);
    client_refuse_unfinished(connection->client);
    connection_enter(connection, CONNECTION_RESUMING);
    return true;
}

static bool check_idleness(struct worker *worker, struct connection *connection)
{
    int64_t limit = worker->workers->settings->idle_timeout_seconds * NANOS_PER_SECOND;
    /* A client that pauses in the middle of a value is not idle until it has stalled. */
    if (limit && load_relaxed(&connection->reading) != READING_REQUEST)
        limit = MAX_OF(limit, STALL_TIME);
    if (!limit || !has_lasted(worker, load_relaxed(&connection->active_at), limit) ||
        load_relaxed(&connection->state) != CONNECTION_READING ||
        socket_unread(connection->socket) ||
        (follow_delivery(connection) && load_relaxed(&connection->active_at) == worker->now))
        return false;
    worker_count(worker, STAT_IDLE_KICKS, 1);
    connection->ending = WATCH_CLOSED_IDLE;
    log_line(LOG_VERBOSE, "connection %d closed: idle for too long", connection->socket);
    connection_finish(connection);
    return true;
}

/* Each returns true if it has dealt with the connection, which may then have been freed. */
static bool (*const checks[])(struct worker *, struct connection *) = {
    check_lingering, check_handshake,          check_authentication,
    check_output,    check_unfinished_request, check_idleness,
};

static void give_memory_back(struct worker *worker)
{
    worker->large_buffers_at = 0;
    input_pool_trim(&worker->inputs);
    buffer_free(&worker->output.bytes);
    region_discard(&worker->read_buffers, 0, WORKER_READ_BUFFERS_BYTES);
#ifdef HAVE_JEMALLOC
    /* jemalloc returns freed pages only in the course of later calls, which may never come. */
    mallctl("thread.tcache.flush", NULL, NULL, NULL, 0);
    size_t name[3];
    size_t depth = COUNT_OF(name);
    if (mallctlnametomib("arena.0.purge", name, &depth) == 0) {
        name[1] = MALLCTL_ARENAS_ALL;
        mallctlbymib(name, depth, NULL, NULL, NULL, 0);
    }
#endif
}

void timeouts_check(struct worker *worker)
{
    worker->timeouts_checked_at = worker->now;
    worker->timeouts_pending = false;
    for (struct connection *next = LIST_FIRST(&worker->connections); next;) {
        struct connection *connection = next;
        next = LIST_NEXT(connection, in_worker);
        for (size_t i = 0; i < COUNT_OF(checks) && !checks[i](worker, connection); i++)
            continue;
    }
    if (load_relaxed(&worker->workers->waiting[WAIT_LONG_LINE]))
        input_pool_trim(&worker->inputs);
    if (worker->large_buffers_at && has_lasted(worker, worker->large_buffers_at, QUIET_TIME))
        give_memory_back(worker);
}
