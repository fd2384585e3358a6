/* A batch of ready connections: all of their reads, one run of the executor, all of their writes.
 */
#include <assert.h>
#include <errno.h>

#include "base/log.h"
#include "net/send.h"
#include "net/worker.h"

static_assert((int)TRANSFERS_MAX <= (int)EXECUTOR_EXCHANGES_MAX, "a batch is one run");
static_assert((int)INPUT_SLACK_BYTES >= (int)TLS_RECORD_BYTES, "TLS decrypts within the window");
static_assert(WORKER_SLOT_STRIDE >= INPUT_SLOT_BYTES + INPUT_SLACK_BYTES, "slots do not overlap");

enum {
    BULKY_OUTPUT_BYTES = 256 << 10,
    BULKY_INPUT_BYTES = 8 << 10,
    /* A batch ends once its uploads have so much room. The next then finds their mappings free
     * and in the processor's cache, where all at once would each fault in a new one. */
    UPLOAD_BYTES = 256 << 10,
    /* The backlog is served a few at a time, until a turn has written so much. So a new request
     * waits about a millisecond for clients that have asked for gigabytes. */
    BACKLOG_SHARES = 16,
    BACKLOG_BYTES = 4 << 20,
};

/* One connection's part in a batch. */
struct share {
    struct connection *connection; /* NULL once it has dropped out */
    struct input_window window;
    struct transfer *transfer; /* its read, later its write; or NULL */
    struct exchange *exchange; /* NULL if it has nothing to run */
    struct reply reply;
};

struct batch {
    /* Of the whole turn. Whoever joins the backlog during it waits for the next. */
    const struct connection *last_due; /* in the backlog; NULL once all have been served */
    uint64_t written_before;

    size_t count;
    struct share shares[TRANSFERS_MAX];
    struct transfer transfers[TRANSFERS_MAX];
    struct exchange exchanges[TRANSFERS_MAX];
};

/* Returns false if the connection takes no part in the batch. */
static bool open_window(struct worker *worker, struct share *share, char *slot)
{
    struct connection *connection = share->connection;
    switch (load_relaxed(&connection->state)) {
    case CONNECTION_SENDING:
        send_unsent(connection);
        return false;
    case CONNECTION_LINGERING:
        connection_linger(connection);
        return false;
    case CONNECTION_RESUMING:
        share->window = input_view(&connection->input);
        return true;
    default:
        break;
    }

    enum input_result result =
        input_open(&worker->inputs, &connection->input, slot, &share->window);
    if (result == INPUT_OVER_BUDGET) {
        connection_enter(connection, CONNECTION_PAUSED);
    } else if (result == INPUT_NO_MEMORY) {
        worker_count(worker, WORKERS_READ_BUF_OOM, 1);
        connection_close(connection, "out of memory for its request");
    }
    return result == INPUT_OK;
}

static uint64_t written(const struct worker *worker)
{
    return load_relaxed(&worker->counters[WORKERS_BYTES_WRITTEN]);
}

static struct connection *next_due(const struct worker *worker, const struct batch *batch)
{
    if (!TAILQ_EMPTY(&worker->ready))
        return TAILQ_FIRST(&worker->ready);
    bool may_go_on = batch->last_due && written(worker) - batch->written_before < BACKLOG_BYTES;
    return may_go_on ? TAILQ_FIRST(&worker->backlog) : NULL;
}

static void receive_all(struct worker *worker, struct batch *batch)
{
    size_t reads = 0;
    size_t upload_room = 0;
    batch->count = 0;
    while (batch->count < TRANSFERS_MAX && batch->count - reads < BACKLOG_SHARES &&
           upload_room < UPLOAD_BYTES) {
        struct connection *connection = next_due(worker, batch);
        if (!connection)
            break;
        if (connection == batch->last_due)
            batch->last_due = NULL;
        connection_enqueue(connection, NULL);
        struct share *share = &batch->shares[batch->count];
        share->connection = connection;
        share->transfer = NULL;
        if (!open_window(worker, share, worker->slots.base + reads * WORKER_SLOT_STRIDE))
            continue;
        batch->count++;
        if (!share->window.room)
            continue;
        if (connection->input.mapped)
            upload_room += share->window.room;
        /* Ciphertext lands further on, and is decrypted towards the front. */
        size_t offset = share->window.length + (connection->tls ? INPUT_SLACK_BYTES : 0);
        share->transfer = &batch->transfers[reads++];
        *share->transfer = (struct transfer){.socket = connection->socket,
                                             .bytes = share->window.bytes + offset,
                                             .length = share->window.room};
    }
    transfer_all(&worker->ring, TRANSFER_RECEIVE, batch->transfers, reads);
}

/* A large read opens the sender's window, so more of an upload may have come by its end. The next
 * turn meets any error again, or the end of the input in its place. */
static ssize_t read_on(struct transfer *transfer)
{
    for (ssize_t last = transfer->result;
         last >= INPUT_SLOT_BYTES && transfer->result + INPUT_READ_MIN < transfer->length;) {
        struct transfer rest = {.socket = transfer->socket,
                                .bytes = (char *)transfer->bytes + transfer->result,
                                .length = transfer->length - transfer->result};
        last = transfer_one(TRANSFER_RECEIVE, &rest);
        transfer->result += MAX_OF(last, 0);
    }
    return transfer->result;
}

static size_t decrypt(struct worker *worker, struct share *share)
{
    struct connection *connection = share->connection;
    struct tls_link *link = connection->tls;
    bool was_established = link->established;
    size_t length = tls_link_decrypt(link, share->transfer->bytes, (size_t)share->transfer->result,
                                     share->window.bytes + share->window.length);
    if (link->established && !was_established && !SSL_session_reused(link->ssl))
        worker_count(worker, WORKERS_SSL_NEW_SESSIONS, 1);
    if (link->state != TLS_FAILED)
        return length;
    worker_count(worker, WORKERS_SSL_HANDSHAKE_ERRORS, !link->established);
    log_line(LOG_VERBOSE, "connection %d closed: TLS: %s", connection->socket, tls_take_error());
    connection->next = EXCHANGE_CLOSE;
    return 0;
}

/* Adds the read's bytes to the window. Returns true if the executor has something new to see.
 * A connection is read only when all that it asked for has been answered and sent, so the end of
 * its input, even of a half-closed client's, leaves nothing to do but close. */
static bool accept_input(struct worker *worker, struct share *share)
{
    struct connection *connection = share->connection;
    ssize_t result = share->transfer->result;
    if (unlikely(result <= 0)) {
        if (result == -EAGAIN)
            return connection->next == EXCHANGE_POLL;
        if (connection->tls && !connection->tls->established)
            worker_count(worker, WORKERS_SSL_HANDSHAKE_ERRORS, 1);
        connection_close(connection, result ? strerror((int)-result) : NULL);
        share->connection = NULL;
        return false;
    }

    size_t before = share->window.length;
    if (unlikely(connection->input.mapped))
        result = read_on(share->transfer);
    size_t length = connection->tls ? decrypt(worker, share) : (size_t)result;
    share->window.length += length;
    worker_count(worker, WORKERS_BYTES_READ, length);
    store_relaxed(&connection->active_at, worker->now);
    if (unlikely(share->window.length >= BULKY_INPUT_BYTES)) {
        worker_note_bulk(worker);
        if (share->window.length / INPUT_SLOT_BYTES != before / INPUT_SLOT_BYTES)
            connection->progress_at = worker->now;
    }
    return length && share->window.length >= connection->input.wanted;
}

static void execute_all(struct worker *worker, struct batch *batch)
{
    size_t count = 0;
    for (struct share *share = batch->shares; share < batch->shares + batch->count; share++) {
        share->exchange = NULL;
        if (share->transfer && !accept_input(worker, share))
            continue;
        share->exchange = &batch->exchanges[count++];
        *share->exchange = (struct exchange){.dialogue = share->connection->dialogue,
                                             .input = share->window.bytes,
                                             .input_length = share->window.length};
    }
    if (count)
        executor_run(worker->executor, batch->exchanges, count, &worker->output);
}

/* Takes the exchange's reply, and keeps the input that it left. */
static void conclude(struct worker *worker, struct share *share)
{
    struct connection *connection = share->connection;
    const struct exchange *exchange = share->exchange;
    size_t consumed = 0;
    size_t wanted = connection->input.wanted;
    share->reply = (struct reply){0};
    if (likely(exchange)) {
        share->reply = (struct reply){
            .bytes = worker->output.bytes.bytes,
            .at = exchange->reply_begin,
            .end = exchange->reply_end,
            .splices = worker->output.splices + exchange->splice_begin,
            .splice_count = exchange->splice_end - exchange->splice_begin,
        };
        connection->next = exchange->next;
        consumed = exchange->next == EXCHANGE_CLOSE ? share->window.length : exchange->consumed;
        wanted = exchange->next == EXCHANGE_READ ? exchange->wanted : 0;
        if (unlikely(exchange->reply_lost))
            worker_count(worker, WORKERS_RESPONSE_OBJ_OOM, 1);
    }
    if (unlikely(!input_keep(&worker->inputs, &connection->input, &share->window, consumed))) {
        worker_count(worker, WORKERS_READ_BUF_OOM, 1);
        log_line(LOG_VERBOSE, "connection %d closed: out of memory for its request",
                 connection->socket);
        connection->next = EXCHANGE_CLOSE;
    }
    connection->input.wanted = wanted;
}

static void send_all(struct worker *worker, struct batch *batch)
{
    size_t writes = 0;
    for (struct share *share = batch->shares; share < batch->shares + batch->count; share++) {
        if (!share->connection)
            continue;
        conclude(worker, share);
        struct transfer *transfer = &batch->transfers[writes];
        share->transfer = send_begin(share->connection, &share->reply, transfer) ? transfer : NULL;
        writes += share->transfer != NULL;
    }
    transfer_all(&worker->ring, TRANSFER_SEND, batch->transfers, writes);
    for (struct share *share = batch->shares; share < batch->shares + batch->count; share++)
        if (share->connection)
            send_end(share->connection, &share->reply, share->transfer);
}

static void empty_output(struct worker *worker)
{
    struct output *output = &worker->output;
    if (unlikely(output->bytes.length > BULKY_OUTPUT_BYTES))
        worker_note_bulk(worker);
    output->bytes.length = 0;
    output->splice_count = 0;
}

void batch_serve_ready(struct worker *worker)
{
    struct batch batch;
    batch.last_due = TAILQ_LAST(&worker->backlog, connection_queue);
    batch.written_before = written(worker);
    while (next_due(worker, &batch)) {
        /* Replies to new requests do not count, or they could starve the backlog. */
        bool fresh = !TAILQ_EMPTY(&worker->ready);
        receive_all(worker, &batch);
        execute_all(worker, &batch);
        send_all(worker, &batch);
        empty_output(worker);
        if (fresh)
            batch.written_before = written(worker);
    }
    worker->congested = batch.last_due;
}
