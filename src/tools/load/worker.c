#include "tools/load/worker.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "tools/workload/dialog.h"

bool worker_watch(struct worker *worker, struct connection *connection, int how)
{
    struct epoll_event event = {EPOLLIN | (connection->blocked ? EPOLLOUT : 0), {connection}};
    return epoll_ctl(worker->epoll, how, connection->transport.fd, &event) == 0 ||
           fault_set(&worker->fault, "epoll: %s", strerror(errno));
}

bool worker_open(struct worker *worker, struct worker_shared *shared, unsigned number,
                 struct endpoint *endpoint)
{
    static const struct codec *const codecs[] = {
        [LOAD_TEXT] = &text_codec, [LOAD_META] = &meta_codec, [LOAD_BINARY] = &binary_codec};
    const struct settings *settings = shared->settings;
    size_t count = (settings->connections + settings->threads - 1 - number) / settings->threads;
    worker->shared = shared;
    worker->number = number;
    worker->config = (struct client_config){
        .codec = codecs[settings->protocol],
        .look_aside = settings->look_aside,
        .sizes_known = !settings->trace_path,
        .longest_key = shared->stream->keys.longest,
        .tally = &worker->tally,
        .fault = &worker->fault,
    };
    worker->epoll = epoll_create1(EPOLL_CLOEXEC);
    worker->connections = calloc(count, sizeof *worker->connections);
    if (worker->epoll < 0 || !worker->connections)
        return fault_set(&worker->fault, "cannot start a thread: %s", strerror(errno));

    size_t capacity = MAX_OF(settings->pipeline * settings->multiget,
                             settings->preload ? WORKER_PRELOAD_DEPTH : 1);
    while (worker->connection_count < count && !load_relaxed(shared->interrupted)) {
        struct connection *connection = &worker->connections[worker->connection_count++];
        if (!transport_open(&connection->transport, endpoint, &worker->fault) ||
            !dialog_log_in(&connection->transport, &settings->server,
                           settings->protocol == LOAD_BINARY, &worker->fault) ||
            !worker_watch(worker, connection, EPOLL_CTL_ADD))
            return false;
        if (!client_open(&connection->client, &worker->config, capacity))
            return fault_set(&worker->fault, "out of memory; lower --connections or --pipeline");
    }
    return !load_relaxed(shared->interrupted);
}

void worker_close(struct worker *worker)
{
    for (size_t at = 0; at < worker->connection_count; at++) {
        transport_close(&worker->connections[at].transport);
        client_close(&worker->connections[at].client);
    }
    free(worker->connections);
    if (worker->epoll >= 0)
        close(worker->epoll);
}
