#include "net/workers.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/log.h"
#include "net/placement.h"
#include "net/worker.h"

enum {
    UPLOAD_BUDGET_MIN = 32 << 20
};

struct workers *workers_start(struct server *server)
{
    const struct settings *settings = server->settings;
    struct workers *workers = aligned_alloc(alignof(struct workers), sizeof *workers);
    struct worker **each = calloc(settings->threads, sizeof(struct worker *));
    if (!workers || !each) {
        log_line(LOG_ALWAYS, "cannot start the workers: out of memory");
        free(workers);
        free(each);
        return NULL;
    }
    *workers = (struct workers){
        .server = server,
        .placement = placement_create(settings->threads),
        .each = each,
        .uploads.limit = MAX_OF(UPLOAD_BUDGET_MIN, settings->cache.max_value),
    };
    sem_init(&workers->reported, 0, 0);

    /* A worker looks at the others only once it has been handed a connection. */
    while (workers->count < settings->threads &&
           (each[workers->count] = worker_start(workers, workers->count)))
        workers->count++;
    placement_destroy(workers->placement);
    workers->placement = NULL;
    if (workers->count == settings->threads)
        return workers;
    workers_stop(workers);
    return NULL;
}

void workers_stop(struct workers *workers)
{
    for (unsigned i = 0; i < workers->count; i++)
        worker_stop(workers->each[i]);
    for (unsigned i = 0; i < workers->count; i++)
        worker_destroy(workers->each[i]);
    sem_destroy(&workers->reported);
    free(workers->each);
    free(workers);
}

static void refuse(struct workers *workers, int socket, const char *line)
{
    add_relaxed(&workers->counters[WORKERS_REJECTED_CONNECTIONS], 1);
    send(socket, line, strlen(line), MSG_DONTWAIT | MSG_NOSIGNAL);
    /* A request that is left unread would turn the close into a reset. */
    char request[4096];
    recv(socket, request, sizeof request, MSG_DONTWAIT);
    close(socket);
}

void workers_adopt(struct workers *workers, int socket, bool use_tls)
{
    if (atomic_load(&workers->connection_count) >= workers->server->settings->max_connections) {
        log_line(LOG_VERBOSE, "a connection is refused: too many are open; -c sets the limit");
        refuse(workers, socket, "ERROR Too many open connections\r\n");
        return;
    }
    struct connection *connection = connection_create(workers->server, socket, use_tls);
    if (!connection) {
        log_line(LOG_VERBOSE, "a connection is refused: out of memory");
        refuse(workers, socket, "SERVER_ERROR out of memory accepting the connection\r\n");
        return;
    }
    /* Fails, harmlessly, on a Unix socket. */
    setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    add_relaxed(&workers->counters[WORKERS_TOTAL_CONNECTIONS], 1);
    atomic_fetch_add(&workers->connection_count, 1);
    worker_hand_over(balance_choose(workers), connection);
}

void workers_stats(struct workers *workers, struct workers_stats *stats)
{
    *stats = (struct workers_stats){
        .connections = load_relaxed(&workers->connection_count),
        .output_bytes = load_relaxed(&workers->unsent_bytes),
        .io_path = "io_uring",
    };
    for (int counter = 0; counter < WORKERS_COUNTERS; counter++)
        stats->counters[counter] = load_relaxed(&workers->counters[counter]);
    for (unsigned i = 0; i < workers->count; i++) {
        const struct worker *worker = workers->each[i];
        for (int counter = 0; counter < WORKERS_COUNTERS; counter++)
            stats->counters[counter] += load_relaxed(&worker->counters[counter]);
        for (int counter = 0; counter < EXECUTOR_COUNTERS; counter++)
            stats->executor[counter] += executor_counter(worker->executor, counter);
        stats->input_bytes += load_relaxed(&worker->inputs.held_bytes);
        if (!load_relaxed(&worker->ring.open))
            stats->io_path = "syscalls";
    }
}

void workers_visit_connections(struct workers *workers,
                               void (*visit)(void *context, const struct connection_info *info),
                               void *context)
{
    static const char *const state_names[] = {
        [CONNECTION_READING] = "conn_waiting", [CONNECTION_RESUMING] = "conn_parse_cmd",
        [CONNECTION_POLLING] = "conn_watch",   [CONNECTION_SENDING] = "conn_mwrite",
        [CONNECTION_PAUSED] = "conn_nread",    [CONNECTION_LINGERING] = "conn_closing",
    };
    int64_t now = clock_elapsed(workers->server->clock);
    for (unsigned i = 0; i < workers->count; i++) {
        struct worker *worker = workers->each[i];
        pthread_mutex_lock(&worker->lock);
        for (const struct connection *connection = LIST_FIRST(&worker->connections); connection;
             connection = LIST_NEXT(connection, in_worker)) {
            int64_t idle = now - load_relaxed(&connection->active_at);
            struct connection_info info = {
                .socket = connection->socket,
                .state = state_names[load_relaxed(&connection->state)],
                .idle_seconds = MAX_OF(idle, 0) / NANOS_PER_SECOND,
            };
            visit(context, &info);
        }
        pthread_mutex_unlock(&worker->lock);
    }
}
