#include "net/batch.h"

#include <assert.h>
#include <errno.h>

#include "base/log.h"
#include "net/send.h"

static_assert((int)TRANSFERS_MAX <= (int)JOBS_MAX, "a batch is one run");
static_assert((int)INPUT_SLACK_BYTES >= (int)TLS_RECORD_BYTES, "TLS decrypts within the view");
static_assert(WORKER_READ_BUFFER_STRIDE >= INPUT_BUFFER_BYTES + INPUT_SLACK_BYTES,
              "read buffers do not overlap");

enum {
    LARGE_OUTPUT_BYTES = 256 << 10,
    LARGE_INPUT_BYTES = 8 << 10,
    /* A batch takes no more connections once its uploads have so much room to read into. The next
     * batch can then reuse their mappings while those are in the CPU cache. In one large batch,
     * every upload would need a new mapping, and pay for its page faults. */
    UPLOAD_BYTES = 256 << 10,
    /* Deferred connections are served so many to a batch, until the round has written so many
     * bytes. A new request thus waits only about a millisecond for clients that have asked for
     * gigabytes. */
    DEFERRED_ENTRIES = 16,
    DEFERRED_BYTES = 4 << 20,
};

/* One connection's part in a batch. */
struct batch_entry {
    struct connection *connection; /* NULL if it was closed during the batch */
    struct input_view view;
    struct transfer *transfer; /* its read, later its write; or NULL */
    struct job *job;           /* NULL if it has nothing to run */
    struct response response;
};

struct batch {
    /* These two last for the whole round. A connection that is deferred during the round is queued
     * behind `last_deferred`, and so waits for the next. */
    const struct connection *last_deferred; /* NULL once it has been served */
    uint64_t written_before;

    size_t count;
    struct batch_entry entries[TRANSFERS_MAX];
    struct transfer transfers[TRANSFERS_MAX];
    struct job jobs[TRANSFERS_MAX];
};

/* Sets the entry's view of the input. Returns false if the connection takes no part in the batch,
 * because it has been dealt with here. */
static bool prepare_input(struct worker *worker, struct batch_entry *entry, char *read_buffer)
{
    struct connection *connection = entry->connection;
    switch (load_relaxed(&connection->state)) {
    case CONNECTION_SENDING:
        send_unsent(connection);
        return false;
    case CONNECTION_LINGERING:
        connection_linger(connection);
        return false;
    case CONNECTION_RESUMING:
        entry->view = input_held_view(&connection->input);
        return true;
    default:
        break;
    }

    enum input_result result =
        input_open(&worker->inputs, &connection->input, read_buffer, &entry->view);
    if (result == INPUT_OVER_BUDGET) {
        connection_enter(connection, CONNECTION_PAUSED);
    } else if (result == INPUT_NO_MEMORY) {
        worker_count(worker, STAT_READ_BUF_OOM, 1);
        connection_close(connection, "out of memory for its request");
    }
    return result == INPUT_OK;
}

static uint64_t written(const struct worker *worker)
{
    return thread_stats_read(&worker->counters, STAT_BYTES_WRITTEN);
}

static struct connection *next_connection(const struct worker *worker, const struct batch *batch)
{
    if (!TAILQ_EMPTY(&worker->ready))
        return TAILQ_FIRST(&worker->ready);
    bool may_go_on =
        batch->last_deferred && written(worker) - batch->written_before < DEFERRED_BYTES;
    return may_go_on ? TAILQ_FIRST(&worker->deferred) : NULL;
}

static void receive_all(struct worker *worker, struct batch *batch)
{
    size_t reads = 0;
    size_t upload_room = 0;
    batch->count = 0;
    while (batch->count < TRANSFERS_MAX && batch->count - reads < DEFERRED_ENTRIES &&
           upload_room < UPLOAD_BYTES) {
        struct connection *connection = next_connection(worker, batch);
        if (!connection)
            break;
        if (connection == batch->last_deferred)
            batch->last_deferred = NULL;
        connection_enqueue(connection, NULL);
        struct batch_entry *entry = &batch->entries[batch->count];
        entry->connection = connection;
        entry->transfer = NULL;
        if (!prepare_input(worker, entry,
                           worker->read_buffers.base + reads * WORKER_READ_BUFFER_STRIDE))
            continue;
        batch->count++;
        if (!entry->view.room)
            continue;
        if (connection->input.mapped)
            upload_room += entry->view.room;
        /* Ciphertext is read to a place further on, so that it can be decrypted into the view
         * without overwriting the part that is still to be decrypted. */
        size_t offset = entry->view.length + (connection->tls ? INPUT_SLACK_BYTES : 0);
        entry->transfer = &batch->transfers[reads++];
        *entry->transfer = (struct transfer){.socket = connection->socket,
                                             .bytes = entry->view.bytes + offset,
                                             .length = entry->view.room};
    }
    transfer_all(&worker->ring, TRANSFER_RECEIVE, batch->transfers, reads);
}

/* A large read opens the sender's TCP window, so more of an upload may have arrived by the time
 * that it returns. An error here can be ignored: the next round's read gets it again, or the end of
 * the input. */
static ssize_t read_more(struct transfer *transfer)
{
    for (ssize_t last = transfer->result;
         last >= INPUT_BUFFER_BYTES && transfer->result + INPUT_READ_MIN < transfer->length;) {
        struct transfer rest = {.socket = transfer->socket,
                                .bytes = (char *)transfer->bytes + transfer->result,
                                .length = transfer->length - transfer->result};
        last = transfer_one(TRANSFER_RECEIVE, &rest);
        transfer->result += MAX_OF(last, 0);
    }
    return transfer->result;
}

static size_t decrypt(struct worker *worker, struct batch_entry *entry)
{
    struct connection *connection = entry->connection;
    struct tls_connection *tls = connection->tls;
    bool was_established = tls->established;
    size_t length =
        tls_connection_decrypt(tls, entry->transfer->bytes, (size_t)entry->transfer->result,
                               entry->view.bytes + entry->view.length);
    if (tls->established && !was_established && !SSL_session_reused(tls->ssl))
        worker_count(worker, STAT_SSL_NEW_SESSIONS, 1);
    if (tls->state != TLS_FAILED)
        return length;
    worker_count(worker, STAT_SSL_HANDSHAKE_ERRORS, !tls->established);
    log_line(LOG_VERBOSE, "connection %d closed: TLS: %s", connection->socket, tls_take_error());
    connection->next = JOB_CLOSE;
    return 0;
}

/* Adds the bytes that were read to the view. Returns true if the executor has something new to see.
 *
 * A connection is read only when all its earlier requests have been answered and the replies sent.
 * So at the end of its input it can be closed at once, even if the client has only half closed. */
static bool accept_input(struct worker *worker, struct batch_entry *entry)
{
    struct connection *connection = entry->connection;
    ssize_t result = entry->transfer->result;
    if (unlikely(result <= 0)) {
        if (result == -EAGAIN)
            return connection->next == JOB_POLL;
        if (connection->tls && !connection->tls->established)
            worker_count(worker, STAT_SSL_HANDSHAKE_ERRORS, 1);
        connection_close(connection, result ? strerror((int)-result) : NULL);
        entry->connection = NULL;
        return false;
    }

    size_t before = entry->view.length;
    if (unlikely(connection->input.mapped))
        result = read_more(entry->transfer);
    size_t length = connection->tls ? decrypt(worker, entry) : (size_t)result;
    entry->view.length += length;
    worker_count(worker, STAT_BYTES_READ, length);
    store_relaxed(&connection->active_at, worker->now);
    if (unlikely(entry->view.length >= LARGE_INPUT_BYTES)) {
        worker_note_large_buffers(worker);
        if (entry->view.length / INPUT_BUFFER_BYTES != before / INPUT_BUFFER_BYTES)
            connection->progress_at = worker->now;
    }
    return length && entry->view.length >= connection->input.wanted;
}

static void execute_all(struct worker *worker, struct batch *batch)
{
    size_t count = 0;
    for (struct batch_entry *entry = batch->entries; entry < batch->entries + batch->count;
         entry++) {
        entry->job = NULL;
        if (entry->transfer && !accept_input(worker, entry))
            continue;
        entry->job = &batch->jobs[count++];
        *entry->job = (struct job){.client = entry->connection->client,
                                   .input = entry->view.bytes,
                                   .input_length = entry->view.length};
    }
    if (count)
        executor_run(worker->executor, batch->jobs, count, &worker->output);
}

/* Takes the job's response, and keeps the input that the job did not consume. */
static void take_job_result(struct worker *worker, struct batch_entry *entry)
{
    struct connection *connection = entry->connection;
    const struct job *job = entry->job;
    size_t consumed = 0;
    size_t wanted = connection->input.wanted;
    entry->response = (struct response){0};
    if (likely(job)) {
        entry->response = (struct response){
            .bytes = worker->output.bytes.bytes,
            .at = job->reply_begin,
            .end = job->reply_end,
            .pinned = worker->output.pinned + job->pinned_begin,
            .pinned_count = job->pinned_end - job->pinned_begin,
        };
        connection->next = job->next;
        consumed = job->next == JOB_CLOSE ? entry->view.length : job->consumed;
        wanted = job->next == JOB_READ ? job->wanted : 0;
        if (unlikely(job->reply_lost))
            worker_count(worker, STAT_RESPONSE_OBJ_OOM, 1);
    }
    if (unlikely(!input_keep(&worker->inputs, &connection->input, &entry->view, consumed))) {
        worker_count(worker, STAT_READ_BUF_OOM, 1);
        log_line(LOG_VERBOSE, "connection %d closed: out of memory for its request",
                 connection->socket);
        connection->next = JOB_CLOSE;
    }
    connection->input.wanted = wanted;
}

static void send_all(struct worker *worker, struct batch *batch)
{
    size_t writes = 0;
    for (struct batch_entry *entry = batch->entries; entry < batch->entries + batch->count;
         entry++) {
        if (!entry->connection)
            continue;
        take_job_result(worker, entry);
        struct transfer *transfer = &batch->transfers[writes];
        entry->transfer =
            send_begin(entry->connection, &entry->response, transfer) ? transfer : NULL;
        writes += entry->transfer != NULL;
    }
    transfer_all(&worker->ring, TRANSFER_SEND, batch->transfers, writes);
    for (struct batch_entry *entry = batch->entries; entry < batch->entries + batch->count; entry++)
        if (entry->connection)
            send_end(entry->connection, &entry->response, entry->transfer);
}

static void empty_output(struct worker *worker)
{
    struct output *output = &worker->output;
    if (unlikely(output->bytes.length > LARGE_OUTPUT_BYTES))
        worker_note_large_buffers(worker);
    output->bytes.length = 0;
    output->pinned_count = 0;
}

void batch_serve_ready(struct worker *worker)
{
    assert(!worker->output.bytes.length && !worker->output.pinned_count);
    struct batch batch;
    batch.last_deferred = TAILQ_LAST(&worker->deferred, connection_queue);
    batch.written_before = written(worker);
    while (next_connection(worker, &batch)) {
        /* Replies to new requests do not count towards DEFERRED_BYTES. If they did, a steady flow
         * of them would starve the deferred connections. */
        bool fresh = !TAILQ_EMPTY(&worker->ready);
        receive_all(worker, &batch);
        execute_all(worker, &batch);
        send_all(worker, &batch);
        empty_output(worker);
        if (fresh)
            batch.written_before = written(worker);
    }
    worker->congested = batch.last_deferred;
}
