/* The event loop that takes a worker through one phase. */
#include <poll.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <time.h>

#include "base/clock.h"
#include "tools/load/batch.h"
#include "tools/load/worker.h"

enum {
    OUTPUT_ENOUGH = 256 << 10, /* with so much unsent, a connection takes no more requests */
    READ_ROOM = 2 << 10,
    READ_ROOM_MAX = 64 << 10,
    PATROL_MS = 50,
    PATROL_NANOS = PATROL_MS * 1000000,
    SPIN_NANOS = 50000, /* a sleep may overrun by about this, so the last of a wait is spun */
    BACKLOG_NANOS = NANOS_PER_SECOND / 4,
    GRACE_NANOS = NANOS_PER_SECOND, /* for answers after an interrupt */
};

/* One worker's state during one phase. */
struct loop {
    struct worker *worker;
    const struct settings *settings;
    size_t depth;
    uint64_t next, limit; /* numbers of requests; the threads take turns */
    int64_t now, deadline, patrol, give_up;
    bool exhausted; /* no more requests will be made */
    size_t busy;    /* connections that await an answer */

    bool paced;
    double due; /* of the next request, in nanoseconds from the start */
    uint64_t random;

    struct connection *first_open, **last_open; /* those with room, the longest idle first */
    struct connection *dirty[BATCH_MAX];        /* those with new output */
    size_t dirty_count;
    struct batch batch;
};

static bool has_room(const struct loop *loop, const struct connection *connection)
{
    return connection->conversation.commands < loop->depth &&
           connection->conversation.output.length - connection->sent < OUTPUT_ENOUGH;
}

static void offer(struct loop *loop, struct connection *connection)
{
    if (connection->listed_open || !has_room(loop, connection))
        return;
    connection->listed_open = true;
    connection->next_open = NULL;
    *loop->last_open = connection;
    loop->last_open = &connection->next_open;
}

static struct connection *take_open(struct loop *loop)
{
    struct connection *connection = loop->first_open;
    loop->first_open = connection->next_open;
    if (!loop->first_open)
        loop->last_open = &loop->first_open;
    connection->listed_open = false;
    return connection;
}

static void note_sent(struct loop *loop, struct connection *connection, size_t sent)
{
    struct buffer *output = &connection->conversation.output;
    tally_count(&loop->worker->tally, COUNT_BYTES_SENT, sent);
    connection->sent += sent;
    size_t left = output->length - connection->sent;
    if (left <= connection->sent) {
        memmove(output->bytes, output->bytes + connection->sent, left);
        output->length = left;
        connection->sent = 0;
    }
    if (connection->blocked && sent)
        connection->last_sign = loop->now;
    if (connection->blocked != (left > 0)) {
        connection->blocked = left > 0;
        worker_watch(loop->worker, connection, EPOLL_CTL_MOD);
    }
    offer(loop, connection);
}

static void send_dirty(struct loop *loop)
{
    for (size_t at = 0; at < loop->dirty_count; at++) {
        struct connection *connection = loop->dirty[at];
        const struct buffer *output = &connection->conversation.output;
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

/* There is room: a turn marks at most a batch while it receives, and then checks as it asks. */
static void mark_dirty(struct loop *loop, struct connection *connection)
{
    if (!connection->listed_dirty && connection->conversation.output.length) {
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
    return !loop->paced || (due_time(loop) <= loop->now && due_time(loop) < loop->deadline);
}

static bool ask(struct loop *loop, struct connection *connection)
{
    struct worker *worker = loop->worker;
    struct stream *stream = worker->crew->stream;
    struct request request;
    uint64_t random;
    if (!stream_next(stream, worker->crew->phase, loop->next, &random, &request))
        return false;
    loop->next += loop->settings->threads;
    if (stream->trace)
        loop->now = clock_precise(); /* reading may have taken long */
    int64_t start = loop->now;
    if (loop->paced) {
        start = due_time(loop);
        histogram_add(&worker->tally.timings[TIMING_SEND_LAG], loop->now - start);
        loop->due += draw_interval(loop) * (double)loop->settings->threads;
    }
    if (!connection->conversation.commands) {
        loop->busy++;
        connection->last_sign = loop->now;
    }
    size_t keys = request.op == TRACE_GET ? loop->settings->multiget : 1;
    for (unsigned place = CODEC_FIRST;; place = 0) {
        place |= --keys ? 0 : CODEC_LAST;
        if (!conversation_ask(&connection->conversation, &worker->manner, &request, place, start))
            return false;
        if (!keys)
            return true;
        stream_next_key(stream, &random, &request);
    }
}

/* A closed loop fills each connection. An open one deals its requests out in turn. Neither makes
 * more than a batch before it looks for answers again. */
static void ask_and_send(struct loop *loop)
{
    while (loop->first_open && is_due(loop) && loop->dirty_count < BATCH_MAX) {
        struct connection *connection = take_open(loop);
        for (bool more = has_room(loop, connection); more;) {
            loop->exhausted = !ask(loop, connection);
            more = !loop->paced && is_due(loop) && has_room(loop, connection);
        }
        if (!connection->blocked)
            mark_dirty(loop, connection);
        offer(loop, connection);
    }
    send_dirty(loop);
}

static bool make_room(struct loop *loop, struct connection *connection, struct transfer *transfer)
{
    struct buffer *input = &connection->conversation.input;
    char *end = buffer_reserve(input, MAX_OF(READ_ROOM, input->length / 2));
    *transfer = (struct transfer){&connection->transport, end, input->capacity - input->length, 0};
    return end || fault_set(&loop->worker->fault, "out of memory; lower --connections");
}

static void take_input(struct loop *loop, struct connection *connection, struct transfer *transfer)
{
    struct worker *worker = loop->worker;
    struct conversation *conversation = &connection->conversation;
    bool was_busy = conversation->commands;
    while (transfer->moved > 0) {
        tally_count(&worker->tally, COUNT_BYTES_RECEIVED, (size_t)transfer->moved);
        conversation->input.length += (size_t)transfer->moved;
        connection->last_sign = loop->now;
        if (!conversation_listen(conversation, &worker->manner, loop->now))
            return;
        /* A read that filled its room gets more the next time. */
        if ((size_t)transfer->moved == transfer->length && transfer->length < READ_ROOM_MAX)
            buffer_reserve(&conversation->input, 2 * transfer->length);
        if (!transport_has_more(&connection->transport) || !make_room(loop, connection, transfer))
            break;
        transfer->moved = transport_receive(transfer->transport, transfer->bytes, transfer->length,
                                            &worker->fault);
    }
    loop->busy -= was_busy && !conversation->commands;
    if (!connection->blocked)
        mark_dirty(loop, connection);
    offer(loop, connection);
}

static int await_events(struct loop *loop, struct epoll_event *events)
{
    int epoll = loop->worker->epoll;
    int64_t until = INT64_MAX;
    if (!loop->exhausted) {
        if (loop->now < loop->deadline)
            until = loop->deadline;
        if (loop->first_open)
            until = MIN_OF(until, loop->paced ? due_time(loop) - SPIN_NANOS : loop->now);
    }
    /* epoll's own time limit is coarse, so it serves only while nothing is due for long. Half a
     * batch of events leaves room to send to as many connections again. */
    if (until - loop->now > 2 * PATROL_NANOS)
        return epoll_wait(epoll, events, BATCH_MAX / 2, PATROL_MS);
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

/* A client that was itself held up finds the answers waiting, and blames no one. */
static bool is_silent(const struct loop *loop, const struct connection *connection)
{
    struct pollfd sign = {connection->transport.fd, POLLIN | (connection->blocked ? POLLOUT : 0),
                          0};
    return connection->conversation.commands &&
           (double)(loop->now - connection->last_sign) > loop->settings->timeout * 1e9 &&
           poll(&sign, 1, 0) == 0;
}

static void patrol(struct loop *loop)
{
    struct worker *worker = loop->worker;
    loop->patrol = loop->now + PATROL_NANOS;
    for (size_t at = 0; at < worker->connection_count; at++)
        if (is_silent(loop, &worker->connections[at]))
            fault_record(&worker->fault, "no answer for %g seconds (see --timeout)",
                         loop->settings->timeout);
    if (load_relaxed(worker->crew->interrupted)) {
        loop->exhausted = true;
        loop->give_up = MIN_OF(loop->give_up, loop->now + GRACE_NANOS);
    }
}

/* The backlog is reckoned from the pace so far: drawing it could take long. */
static void count_unsent(struct loop *loop)
{
    struct tally *tally = &loop->worker->tally;
    uint64_t threads = loop->settings->threads, sent = loop->next / threads;
    if (!loop->paced || !is_due(loop) || !sent)
        return;
    double backlog = (double)(loop->deadline - due_time(loop)) / loop->due * (double)sent;
    tally_count(tally, COUNT_UNSENT,
                MIN_OF((uint64_t)backlog, (loop->limit - loop->next) / threads));
}

static void drive(struct loop *loop)
{
    struct worker *worker = loop->worker;
    while (!fault_is_set(&worker->fault) && !load_relaxed(&worker->crew->failed) &&
           loop->now < loop->give_up) {
        loop->exhausted |= !loop->paced && loop->now >= loop->deadline;
        ask_and_send(loop);
        /* What was due in time is still sent, for a while: to drop it would hide its latency. */
        if (loop->next >= loop->limit ||
            (loop->now >= loop->deadline &&
             (!is_due(loop) || loop->now - loop->deadline > BACKLOG_NANOS))) {
            count_unsent(loop);
            loop->exhausted = true;
        }
        if ((loop->exhausted && !loop->busy) || fault_is_set(&worker->fault))
            return;
        receive(loop);
        if (loop->now >= loop->patrol)
            patrol(loop);
    }
}

static void begin(struct loop *loop, struct worker *worker)
{
    const struct crew *crew = worker->crew;
    bool preload = crew->phase == PHASE_PRELOAD;
    *loop = (struct loop){
        .worker = worker,
        .settings = crew->settings,
        .depth = preload ? WORKER_PRELOAD_DEPTH : crew->settings->pipeline,
        .next = worker->number,
        .limit = crew->bound.requests ? crew->bound.requests : UINT64_MAX,
        .give_up = INT64_MAX,
        .paced = !preload && crew->settings->interval.kind,
        .random = stream_random(crew->stream, crew->phase, ~(uint64_t)worker->number),
        .last_open = &loop->first_open,
    };
    if (loop->paced) {
        loop->due = draw_interval(loop) * worker->number;
        prctl(PR_SET_TIMERSLACK, 1);
    }
    for (size_t at = 0; at < worker->connection_count; at++) {
        worker->connections[at].listed_open = false;
        offer(loop, &worker->connections[at]);
    }
    batch_open(&loop->batch, crew->settings->tls);
    loop->now = worker->tally.started = clock_precise();
    loop->patrol = loop->now + PATROL_NANOS;
    loop->deadline =
        crew->bound.seconds ? loop->now + (int64_t)(crew->bound.seconds * 1e9) : INT64_MAX;
}

void *worker_run(void *context)
{
    struct worker *worker = context;
    struct loop loop;
    begin(&loop, worker);
    drive(&loop);
    worker->tally.ended = clock_precise();
    if (fault_is_set(&worker->fault))
        store_relaxed(&worker->crew->failed, true);
    for (size_t at = 0; at < worker->connection_count; at++)
        tally_count(&worker->tally, COUNT_UNANSWERED,
                    worker->connections[at].conversation.commands);
    struct timespec used;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
    worker->tally.cpu_seconds = (double)used.tv_sec + (double)used.tv_nsec / 1e9;
    batch_close(&loop.batch);
    return NULL;
}
