#include "tools/load/loop.h"

#include <assert.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <time.h>

#include "base/clock.h"
#include "tools/load/batch.h"

enum {
    OUTPUT_ENOUGH = 256 << 10, /* with so much unsent, a connection takes no more requests */
    READ_ROOM = 2 << 10,
    READ_ROOM_MAX = 64 << 10,
    CHECK_MS = 50, /* between checks for time-outs and interrupts */
    CHECK_NANOS = CHECK_MS * 1000000,
    /* A sleep may overrun by about this much, so the end of a wait is spent polling. */
    SPIN_NANOS = 50000,
    BACKLOG_NANOS = NANOS_PER_SECOND / 4, /* how long after the deadline late requests are sent */
    INTERRUPT_WAIT_NANOS = NANOS_PER_SECOND, /* how long to wait for replies after a signal */
};

/* One worker's state during one phase. */
struct loop {
    struct worker *worker;
    const struct settings *settings;
    size_t depth;
    /* Request numbers. Of N threads, each makes every Nth request. */
    uint64_t next, limit;
    int64_t now, deadline, next_check, stop_time;
    bool exhausted; /* no more requests will be made */
    size_t busy;    /* connections that await an answer */

    bool open_loop; /* requests are due at set times, whether or not replies have come */
    double due;     /* of the next request, in nanoseconds from the start */
    uint64_t random;

    struct connection *first_ready, **last_ready; /* those with room, the longest idle first */
    struct connection *dirty[BATCH_MAX];          /* those with new output */
    size_t dirty_count;
    struct batch batch;
};

static bool has_room(const struct loop *loop, const struct connection *connection)
{
    return connection->client.commands < loop->depth &&
           connection->client.output.length - connection->sent < OUTPUT_ENOUGH;
}

static void mark_ready(struct loop *loop, struct connection *connection)
{
    if (connection->listed_ready || !has_room(loop, connection))
        return;
    connection->listed_ready = true;
    connection->next_ready = NULL;
    *loop->last_ready = connection;
    loop->last_ready = &connection->next_ready;
}

static struct connection *take_ready(struct loop *loop)
{
    assert(loop->first_ready);
    struct connection *connection = loop->first_ready;
    loop->first_ready = connection->next_ready;
    if (!loop->first_ready)
        loop->last_ready = &loop->first_ready;
    connection->listed_ready = false;
    return connection;
}

static void note_sent(struct loop *loop, struct connection *connection, size_t sent)
{
    struct buffer *output = &connection->client.output;
    tally_count(&loop->worker->tally, COUNT_BYTES_SENT, sent);
    connection->sent += sent;
    size_t left = output->length - connection->sent;
    if (left <= connection->sent) {
        memmove(output->bytes, output->bytes + connection->sent, left);
        output->length = left;
        connection->sent = 0;
    }
    if (connection->blocked && sent)
        connection->last_activity = loop->now;
    if (connection->blocked != (left > 0)) {
        connection->blocked = left > 0;
        worker_watch(loop->worker, connection, EPOLL_CTL_MOD);
    }
    mark_ready(loop, connection);
}

static void send_dirty(struct loop *loop)
{
    for (size_t at = 0; at < loop->dirty_count; at++) {
        struct connection *connection = loop->dirty[at];
        const struct buffer *output = &connection->client.output;
        loop->batch.transfers[at] =
            (struct transfer){&connection->transport, output->bytes + connection->sent,
                              output->length - connection->sent, 0};
    }
    batch_run(&loop->batch, loop->dirty_count, true, &loop->worker->fault);
    for (size_t at = 0; at < loop->dirty_count; at++) {
        loop->dirty[at]->listed_dirty = false;
        if (loop->batch.transfers[at].moved >= 0)
            note_sent(loop, loop->dirty[at], (size_t)loop->batch.transfers[at].moved);
    }
    loop->dirty_count = 0;
}

/* The list cannot overflow. It is empty when receive() starts, which adds at most one connection
 * for each of its BATCH_MAX / 2 events, and send_requests() checks for room before it adds one. */
static void mark_dirty(struct loop *loop, struct connection *connection)
{
    if (!connection->listed_dirty && connection->client.output.length) {
        assert(loop->dirty_count < BATCH_MAX);
        connection->listed_dirty = true;
        loop->dirty[loop->dirty_count++] = connection;
    }
}

static int64_t due_time(const struct loop *loop)
{
    return loop->worker->tally.started + (int64_t)loop->due;
}

static double draw_interval(struct loop *loop)
{
    return distribution_sample(&loop->settings->interval, &loop->random) * NANOS_PER_SECOND;
}

static bool is_due(const struct loop *loop)
{
    if (loop->exhausted || loop->next >= loop->limit)
        return false;
    return !loop->open_loop || (due_time(loop) <= loop->now && due_time(loop) < loop->deadline);
}

static bool add_request(struct loop *loop, struct connection *connection)
{
    struct worker *worker = loop->worker;
    struct stream *stream = worker->shared->stream;
    struct request request;
    uint64_t random;
    if (!stream_next(stream, worker->shared->phase, loop->next, &random, &request))
        return false;
    loop->next += loop->settings->threads;
    if (stream->trace)
        loop->now = clock_precise(); /* reading may have taken long */
    int64_t start = loop->now;
    if (loop->open_loop) {
        start = due_time(loop);
        histogram_add(&worker->tally.timings[TIMING_SEND_LAG], loop->now - start);
        loop->due += draw_interval(loop) * (double)loop->settings->threads;
    }
    if (!connection->client.commands) {
        loop->busy++;
        connection->last_activity = loop->now;
    }
    size_t keys = request.op == TRACE_GET ? loop->settings->multiget : 1;
    for (unsigned position = CODEC_FIRST;; position = 0) {
        position |= --keys ? 0 : CODEC_LAST;
        if (!client_add_request(&connection->client, &worker->config, &request, position, start))
            return false;
        if (!keys)
            return true;
        stream_next_key(stream, &random, &request);
    }
}

/* A closed loop fills each connection's pipeline. An open loop gives each request to the next ready
 * connection. Both stop after one batch of connections, so that replies are not left unread. */
static void send_requests(struct loop *loop)
{
    while (loop->first_ready && is_due(loop) && loop->dirty_count < BATCH_MAX) {
        struct connection *connection = take_ready(loop);
        for (bool more = has_room(loop, connection); more;) {
            loop->exhausted = !add_request(loop, connection);
            more = !loop->open_loop && is_due(loop) && has_room(loop, connection);
        }
        if (!connection->blocked)
            mark_dirty(loop, connection);
        mark_ready(loop, connection);
    }
    send_dirty(loop);
}

static bool make_room(struct loop *loop, struct connection *connection, struct transfer *transfer)
{
    struct buffer *input = &connection->client.input;
    char *end = buffer_reserve(input, MAX_OF(READ_ROOM, input->length / 2));
    *transfer = (struct transfer){&connection->transport, end, input->capacity - input->length, 0};
    return end || fault_set(&loop->worker->fault, "out of memory; lower --connections");
}

static void take_input(struct loop *loop, struct connection *connection, struct transfer *transfer)
{
    struct worker *worker = loop->worker;
    struct client *client = &connection->client;
    bool was_busy = client->commands;
    while (transfer->moved > 0) {
        tally_count(&worker->tally, COUNT_BYTES_RECEIVED, (size_t)transfer->moved);
        client->input.length += (size_t)transfer->moved;
        connection->last_activity = loop->now;
        if (!client_read_replies(client, &worker->config, loop->now))
            return;
        /* A read that filled its room gets more the next time. */
        if ((size_t)transfer->moved == transfer->length && transfer->length < READ_ROOM_MAX)
            buffer_reserve(&client->input, 2 * transfer->length);
        if (!transport_has_more(&connection->transport) || !make_room(loop, connection, transfer))
            break;
        transfer->moved = transport_receive(transfer->transport, transfer->bytes, transfer->length,
                                            &worker->fault);
    }
    loop->busy -= was_busy && !client->commands;
    if (!connection->blocked)
        mark_dirty(loop, connection);
    mark_ready(loop, connection);
}

static int await_events(struct loop *loop, struct epoll_event *events)
{
    int epoll = loop->worker->epoll;
    int64_t until = INT64_MAX;
    if (!loop->exhausted) {
        if (loop->now < loop->deadline)
            until = loop->deadline;
        if (loop->first_ready)
            until = MIN_OF(until, loop->open_loop ? due_time(loop) - SPIN_NANOS : loop->now);
    }
    /* epoll_wait() counts in milliseconds, so it does the waiting only while nothing is due soon;
     * otherwise ppoll() does. Taking half a batch of events leaves the other half of the dirty list
     * for new requests. */
    if (until - loop->now > 2 * CHECK_NANOS)
        return epoll_wait(epoll, events, BATCH_MAX / 2, CHECK_MS);
    int64_t wait = until - clock_precise();
    if (wait > 0 &&
        ppoll(&(struct pollfd){epoll, POLLIN, 0}, 1, &(struct timespec){0, wait}, NULL) <= 0)
        return 0;
    return epoll_wait(epoll, events, BATCH_MAX / 2, 0);
}

static void receive(struct loop *loop)
{
    struct epoll_event events[BATCH_MAX / 2];
    struct connection *readable[BATCH_MAX / 2];
    size_t count = 0;
    for (int at = 0, ready = await_events(loop, events); at < ready; at++) {
        struct connection *connection = events[at].data.ptr;
        if (events[at].events & EPOLLOUT)
            mark_dirty(loop, connection);
        if (events[at].events != EPOLLOUT &&
            make_room(loop, connection, &loop->batch.transfers[count]))
            readable[count++] = connection;
    }
    batch_run(&loop->batch, count, false, &loop->worker->fault);
    loop->now = clock_precise();
    for (size_t at = 0; at < count; at++)
        take_input(loop, readable[at], &loop->batch.transfers[at]);
    if (count)
        loop->now = clock_precise();
}

/* If this process was itself stopped or starved, the time-out may have passed although the server
 * has answered. So the socket is polled before the server is blamed. */
static bool has_timed_out(const struct loop *loop, const struct connection *connection)
{
    struct pollfd events = {connection->transport.fd, POLLIN | (connection->blocked ? POLLOUT : 0),
                            0};
    return connection->client.commands &&
           (double)(loop->now - connection->last_activity) > loop->settings->server.timeout * 1e9 &&
           poll(&events, 1, 0) == 0;
}

static void check_timeouts(struct loop *loop)
{
    struct worker *worker = loop->worker;
    loop->next_check = loop->now + CHECK_NANOS;
    for (size_t at = 0; at < worker->connection_count; at++)
        if (has_timed_out(loop, &worker->connections[at]))
            fault_record(&worker->fault, "no answer for %g seconds (see --timeout)",
                         loop->settings->server.timeout);
    if (load_relaxed(worker->shared->interrupted)) {
        loop->exhausted = true;
        loop->stop_time = MIN_OF(loop->stop_time, loop->now + INTERRUPT_WAIT_NANOS);
    }
}

/* Estimates the requests that were due but never sent, from the rate so far. To draw the interval
 * of each could take long. */
static void count_unsent(struct loop *loop)
{
    struct tally *tally = &loop->worker->tally;
    uint64_t threads = loop->settings->threads, sent = loop->next / threads;
    if (!loop->open_loop || !is_due(loop) || !sent)
        return;
    double backlog = (double)(loop->deadline - due_time(loop)) / loop->due * (double)sent;
    tally_count(tally, COUNT_UNSENT,
                MIN_OF((uint64_t)backlog, (loop->limit - loop->next) / threads));
}

static void run_until_done(struct loop *loop)
{
    struct worker *worker = loop->worker;
    while (!fault_is_set(&worker->fault) && !load_relaxed(&worker->shared->failed) &&
           loop->now < loop->stop_time) {
        loop->exhausted |= !loop->open_loop && loop->now >= loop->deadline;
        send_requests(loop);
        /* Requests that were due before the deadline are still sent for a while after it. They are
         * the ones that waited longest, so to drop them would flatter the latency. */
        if (loop->next >= loop->limit ||
            (loop->now >= loop->deadline &&
             (!is_due(loop) || loop->now - loop->deadline > BACKLOG_NANOS))) {
            count_unsent(loop);
            loop->exhausted = true;
        }
        if ((loop->exhausted && !loop->busy) || fault_is_set(&worker->fault))
            return;
        receive(loop);
        if (loop->now >= loop->next_check)
            check_timeouts(loop);
    }
}

static void begin(struct loop *loop, struct worker *worker)
{
    const struct worker_shared *shared = worker->shared;
    bool preload = shared->phase == PHASE_PRELOAD;
    *loop = (struct loop){
        .worker = worker,
        .settings = shared->settings,
        .depth = preload ? WORKER_PRELOAD_DEPTH : shared->settings->pipeline,
        .next = worker->number,
        .limit = shared->bound.requests ? shared->bound.requests : UINT64_MAX,
        .stop_time = INT64_MAX,
        .open_loop = !preload && shared->settings->interval.kind,
        .random = stream_random(shared->stream, shared->phase, ~(uint64_t)worker->number),
        .last_ready = &loop->first_ready,
    };
    if (loop->open_loop) {
        loop->due = draw_interval(loop) * worker->number;
        prctl(PR_SET_TIMERSLACK, 1);
    }
    for (size_t at = 0; at < worker->connection_count; at++) {
        worker->connections[at].listed_ready = false;
        mark_ready(loop, &worker->connections[at]);
    }
    batch_open(&loop->batch, shared->settings->server.tls);
    loop->now = worker->tally.started = clock_precise();
    loop->next_check = loop->now + CHECK_NANOS;
    loop->deadline =
        shared->bound.seconds ? loop->now + (int64_t)(shared->bound.seconds * 1e9) : INT64_MAX;
}

void *loop_run(void *context)
{
    struct worker *worker = context;
    struct loop loop;
    begin(&loop, worker);
    run_until_done(&loop);
    worker->tally.ended = clock_precise();
    if (fault_is_set(&worker->fault))
        store_relaxed(&worker->shared->failed, true);
    for (size_t at = 0; at < worker->connection_count; at++)
        tally_count(&worker->tally, COUNT_UNANSWERED, worker->connections[at].client.commands);
    struct timespec used;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
    worker->tally.cpu_seconds = (double)used.tv_sec + (double)used.tv_nsec / 1e9;
    batch_close(&loop.batch);
    return NULL;
}
