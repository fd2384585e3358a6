#include "net/timeouts.h"

#ifdef HAVE_JEMALLOC
#include <jemalloc/jemalloc.h>
#endif

#include "base/log.h"
#include "net/connection.h"

#define NORMAL_PERIOD NANOS_PER_SECOND
#define SHORT_PERIOD (25 * NANOS_PER_MILLI)

#define HANDSHAKE_TIME (10 * NANOS_PER_SECOND)
#define AUTHENTICATION_TIME (30 * NANOS_PER_SECOND)
#define LINGER_TIME (10 * NANOS_PER_SECOND)
#define UPLOAD_STALL_TIME NANOS_PER_SECOND       /* while other uploads wait */
#define OUTPUT_STALL_TIME (2 * NANOS_PER_SECOND) /* while unsent output is over its budget */
#define PIN_STALL_TIME (60 * NANOS_PER_SECOND)   /* a pinned item cannot be evicted */
#define QUIET_TIME (3 * NANOS_PER_SECOND / 2)    /* before buffers go back to the system */

enum {
    UNSENT_BUDGET = 32 << 20
};

static bool uploads_wait(const struct worker *worker)
{
    return load_relaxed(&worker->workers->uploads.waiting) > 0;
}

int64_t timeouts_period(const struct worker *worker)
{
    if (!worker->timeouts_pending)
        return 0;
    return uploads_wait(worker) ? SHORT_PERIOD : NORMAL_PERIOD;
}

/* Returns whether a time limit has run out. Since the limit applies to a connection, this also asks
 * for another check later. */

static bool has_lasted(struct worker *worker, int64_t since, int64_t limit)
{
    worker->timeouts_pending = true;
    return worker->now - since >= limit;
}

static bool check_lingering(struct worker *worker, struct connection *connection)
{
    if (load_relaxed(&connection->state) != CONNECTION_LINGERING)
        return false;
    if (has_lasted(worker, connection->progress_at, LINGER_TIME))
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
    int64_t since = connection->progress_at;
    bool over_budget = load_relaxed(&worker->workers->unsent_bytes) > UNSENT_BUDGET;
    bool blocks_uploads = connection->input.mapped && uploads_wait(worker);
    if (!(has_lasted(worker, since, OUTPUT_STALL_TIME) && (over_budget || blocks_uploads)) &&
        !(has_lasted(worker, since, PIN_STALL_TIME) && connection->unsent->pinned_count))
        return false;
    worker_count(worker, STAT_SLOW_READERS_CLOSED, 1);
    connection_close(connection, "it does not read its replies");
    return true;
}

static bool check_upload(struct worker *worker, struct connection *connection)
{
    if (!connection->input.mapped || load_relaxed(&connection->state) != CONNECTION_READING ||
        !has_lasted(worker, connection->progress_at, SHORT_PERIOD) || !uploads_wait(worker))
        return false;
    /* If input is waiting, the delay is not the client's fault: this process may have been stopped.
     */
    if (connection_has_unread_input(connection))
        return false;
    input_shrink(&worker->inputs, &connection->input);
    if (!has_lasted(worker, connection->progress_at, UPLOAD_STALL_TIME))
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
    if (!limit || !has_lasted(worker, load_relaxed(&connection->active_at), limit) ||
        load_relaxed(&connection->state) != CONNECTION_READING ||
        connection_has_unread_input(connection))
        return false;
    worker_count(worker, STAT_IDLE_KICKS, 1);
    log_line(LOG_VERBOSE, "connection %d closed: idle for too long", connection->socket);
    connection_finish(connection);
    return true;
}

/* Each returns true if it has dealt with the connection, which may then have been freed. */
static bool (*const checks[])(struct worker *, struct connection *) = {
    check_lingering, check_handshake, check_authentication,
    check_output,    check_upload,    check_idleness,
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
        /* An upload may stall at any time, and no event would tell. */
        if (connection->input.mapped)
            worker->timeouts_pending = true;
        for (size_t i = 0; i < COUNT_OF(checks) && !checks[i](worker, connection); i++)
            continue;
    }
    if (uploads_wait(worker))
        input_pool_trim(&worker->inputs);
    if (worker->large_buffers_at && has_lasted(worker, worker->large_buffers_at, QUIET_TIME))
        give_memory_back(worker);
}
