#include "net/workers.h"

#include <assert.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/log.h"
#include "net/balance.h"
#include "net/connection.h"
#include "net/loop.h"
#include "net/placement.h"
#include "net/socket_report.h"

enum {
    LONG_LINES_BUDGET = 32 << 20
};

struct workers *workers_start(const struct executor_config *executor, struct tls *tls)
{
    const struct settings *settings = executor->settings;
    assert(settings->threads > 0);
    struct workers *workers = aligned_alloc(alignof(struct workers), sizeof *workers);
    struct worker **each = calloc(settings->threads, sizeof(struct worker *));
    if (!workers || !each) {
        log_line(LOG_ALWAYS, "cannot start the workers: out of memory");
        free(workers);
        free(each);
        return NULL;
    }
    *workers = (struct workers){
        .settings = settings,
        .clock = executor->clock,
        .tls = tls,
        .executor = *executor,
        .placement = settings->pinning_disabled ? NULL : placement_create(settings->threads),
        .each = each,
        .long_lines.limit = LONG_LINES_BUDGET,
    };
    sem_init(&workers->ready_or_failed, 0, 0);

    /* Workers read `count` and `each` without a lock. That is safe while these still change here,
     * because a worker reads them only once it has a connection. */
    while (workers->count < settings->threads &&
           (each[workers->count] = loop_start(workers, workers->count)))
        workers->count++;
    placement_destroy(workers->placement);
    workers->placement = NULL;
    if (workers->count == settings->threads)
        return workers;
    workers_stop(workers, 0);
    return NULL;
}

void workers_stop(struct workers *workers, unsigned drain_seconds)
{
    workers->drain_until = clock_precise() + drain_seconds * NANOS_PER_SECOND;
    for (unsigned i = 0; i < workers->count; i++)
        loop_stop(workers->each[i]);
    for (unsigned i = 0; i < workers->count; i++)
        pthread_join(workers->each[i]->thread, NULL);
    for (unsigned i = 0; i < workers->count; i++)
        loop_destroy(workers->each[i]);
    sem_destroy(&workers->ready_or_failed);
    free(workers->each);
    free(workers);
}

static void refuse(struct workers *workers, int socket, const char *line)
{
    thread_stats_add(&workers->counters, STAT_REJECTED_CONNECTIONS, 1);
    send(socket, line, strlen(line), MSG_DONTWAIT | MSG_NOSIGNAL);
    /* A request that is left unread would turn the close into a reset. */
    char request[4096];
    recv(socket, request, sizeof request, MSG_DONTWAIT);
    close(socket);
}

void workers_refuse(struct workers *workers, int socket)
{
    refuse(workers, socket, "ERROR Too many open connections\r\n");
}

void workers_adopt(struct workers *workers, int socket, struct service service)
{
    if (atomic_load(&workers->connection_count) >= workers->settings->max_connections) {
        log_line(LOG_VERBOSE, "a connection is refused: too many are open; -c sets the limit");
        workers_refuse(workers, socket);
        return;
    }
    struct connection *connection = connection_create(workers, socket, service);
    if (!connection) {
        log_line(LOG_VERBOSE, "a connection is refused: out of memory");
        refuse(workers, socket, "SERVER_ERROR out of memory accepting the connection\r\n");
        return;
    }
    /* Fails, harmlessly, on a Unix socket. */
    setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    thread_stats_add(&workers->counters, STAT_TOTAL_CONNECTIONS, 1);
    atomic_fetch_add(&workers->connection_count, 1);
    socket_report_event(workers->executor.watch, socket, WATCH_OPENED);
    connection_hand_over(connection, balance_choose(workers));
}

static void collect_stats(void *context, struct sample *sample)
{
    const struct workers *workers = context;
    uint64_t connections = load_relaxed(&workers->connection_count);
    uint64_t output_bytes = load_relaxed(&workers->unsent_bytes);
    uint64_t input_bytes = 0;
    sample->io_path = "io_uring";
    sample_add_thread(sample, &workers->counters);
    for (unsigned i = 0; i < workers->count; i++) {
        const struct worker *worker = workers->each[i];
        sample_add_thread(sample, &worker->counters);
        executor_collect_stats(worker->executor, sample);
        input_bytes += load_relaxed(&worker->inputs.held_bytes);
        if (!load_relaxed(&worker->ring.open))
            sample->io_path = "syscalls";
    }
    sample_set(sample, STAT_CURR_CONNECTIONS, connections);
    sample_set(sample, STAT_CONNECTION_STRUCTURES, connections);
    sample_set(sample, STAT_UPLOADS_WAITING,
               load_relaxed(&workers->waiting[WAIT_UPLOAD]) +
                   load_relaxed(&workers->waiting[WAIT_LONG_LINE]));
    sample_set(sample, STAT_READ_BUF_BYTES, input_bytes);
    sample_set(sample, STAT_PENDING_INPUT_BYTES, input_bytes);
    sample_set(sample, STAT_RESPONSE_OBJ_BYTES, output_bytes);
    sample_set(sample, STAT_PENDING_OUTPUT_BYTES, output_bytes);
}

/* memcached's name for what a connection is doing. */
static const char *state_name(const struct connection *connection)
{
    static const char *const names[] = {
        [CONNECTION_READING] = "conn_waiting", [CONNECTION_RESUMING] = "conn_parse_cmd",
        [CONNECTION_POLLING] = "conn_watch",   [CONNECTION_SENDING] = "conn_mwrite",
        [CONNECTION_WAITING] = "conn_read",    [CONNECTION_LINGERING] = "conn_closing",
    };
    enum connection_state state = load_relaxed(&connection->state);
    enum connection_reading reading = load_relaxed(&connection->reading);
    if (reading == READING_REQUEST || (state != CONNECTION_READING && state != CONNECTION_WAITING))
        return names[state];
    return reading == READING_VALUE ? "conn_nread" : "conn_swallow";
}

/* A connection leaves its worker's list before its socket is closed, so under the worker's lock
 * every socket in the list is open. */
static void list_connections(void *context, struct report *report)
{
    const struct workers *workers = context;
    int64_t now = clock_elapsed(workers->clock);
    for (unsigned i = 0; i < workers->count; i++) {
        struct worker *worker = workers->each[i];
        pthread_mutex_lock(&worker->lock);
        for (const struct connection *connection = LIST_FIRST(&worker->connections); connection;
             connection = LIST_NEXT(connection, in_worker)) {
            int64_t idle = now - load_relaxed(&connection->active_at);
            socket_report(report, connection->socket, state_name(connection),
                          MAX_OF(idle, 0) / NANOS_PER_SECOND);
        }
        pthread_mutex_unlock(&worker->lock);
    }
}

struct stats_source workers_stats_source(struct workers *workers)
{
    return (struct stats_source){collect_stats, list_connections, workers};
}
