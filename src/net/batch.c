#include "net/batch.h"

#include <assert.h>
#include <errno.h>

#include "base/log.h"
#include "net/send.h"
#include "net/upload.h"

static_assert((int)TRANSFERS_MAX <= (int)JOBS_MAX, "a batch is one run");
static_assert((int)INPUT_SLACK_BYTES >= (int)TLS_RECORD_BYTES, "TLS decrypts within the view");
static_assert(WORKER_READ_BUFFER_STRIDE >= INPUT_BUFFER_BYTES + INPUT_SLACK_BYTES,
              "read buffers do not overlap");

enum {
    LARGE_OUTPUT_BYTES = 256 << 10,
    LARGE_INPUT_BYTES = 8 << 10,
    /* A batch takes no more connections once it has read so much of uploads. The memory of the
     * values that it replaces is then soon used again, and whole requests that were let in over the
     * budget do not add up. */
    UPLOAD_BYTES = 256 << 10,
    /* What is read along with an upload's line has to be copied again. So little is read where one
     * is expected, except under TLS, which needs whole records. */
    UPLOAD_FIRST_READ_BYTES = 1 << 10,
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
    bool runs;                 /* without a read: the executor has something to do */
    bool filled;               /* its read has filled the view, so the socket may have more */
    struct response response;
};

struct batch {
    /* These two last for the whole round. A connection that is deferred during the round is queued
     * behind `last_deferred`, and so waits for the next. */
    const struct connection *last_deferred; /* NULL once it has been served */
    uint64_t written_before;

    size_t count;
    size_t upload_bytes;
    struct batch_entry entries[TRANSFERS_MAX];
    struct transfer transfers[TRANSFERS_MAX];
    struct job jobs[TRANSFERS_MAX];
};

static void note_tls_failure(struct worker *worker, struct connection *connection)
{
    worker_count(worker, STAT_SSL_HANDSHAKE_ERRORS, !connection->tls->established);
    worker_count(worker, STAT_SSL_PROTO_ERRORS, connection->tls->established);
    const char *error = tls_take_error();
    log_line(LOG_VERBOSE, "connection %d closed: TLS: %s", connection->socket, error);
    if (watch_kinds(worker->workers->executor.watch) & WATCH_CONNECTIONS)
        watch_log_tls_error(worker->workers->executor.watch, connection->socket, error);
    connection->ending = WATCH_CLOSED_ON_ERROR;
    connection->next = JOB_CLOSE;
}

/* An upload makes its own system calls. Next to copying its bytes, those cost little. */
static bool receive_upload(struct worker *worker, struct batch *batch, struct batch_entry *entry,
                           char *read_buffer)
{
    struct connection *connection = entry->connection;
    enum upload_result result =
        upload_receive(connection, read_buffer, &entry->view, &batch->upload_bytes);
    if (result == UPLOAD_WAITS || result == UPLOAD_CLOSED)
        return false;
    entry->runs = result == UPLOAD_NO_MEMORY || (!upload_is_receiving(connection->upload) &&
                                                 entry->view.length >= connection->input.wanted);
    if (result == UPLOAD_NO_MEMORY) {
        worker_count(worker, STAT_UPLOADS_REFUSED, 1);
        client_refuse_upload(connection->client);
    } else if (connection->tls && connection->tls->state == TLS_FAILED) {
        note_tls_failure(worker, connection);
        entry->runs = false;
    }
    return true;
}

/* Sets the entry's view of the input. Returns false if the connection takes no part in the batch,
 * because it has been dealt with here. */
static bool prepare_input(struct worker *worker, struct batch *batch, struct batch_entry *entry,
                          char *read_buffer)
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
        entry->runs = true;
        return true;
    default:
        break;
    }
    if (unlikely(upload_is_receiving(connection->upload)))
        return receive_upload(worker, batch, entry, read_buffer);

    enum input_result result =
        input_open(&worker->inputs, &connection->input, read_buffer, &entry->view);
    if (result == INPUT_OVER_BUDGET) {
        worker_count(worker, STAT_UPLOAD_WAITS, 1);
        connection_wait(connection, WAIT_LONG_LINE, worker->now);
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
    size_t buffers = 0;
    batch->count = batch->upload_bytes = 0;
    while (batch->count < TRANSFERS_MAX && batch->count - reads < DEFERRED_ENTRIES &&
           batch->upload_bytes < UPLOAD_BYTES) {
        struct connection *connection = next_connection(worker, batch);
        if (!connection)
            break;
        if (connection == batch->last_deferred)
            batch->last_deferred = NULL;
        connection_enqueue(connection, NULL);
        struct batch_entry *entry = &batch->entries[batch->count];
        entry->connection = connection;
        entry->transfer = NULL;
        entry->filled = false;
        char *read_buffer = worker->read_buffers.base + buffers * WORKER_READ_BUFFER_STRIDE;
        if (!prepare_input(worker, batch, entry, read_buffer))
            continue;
        batch->count++;
        buffers += entry->view.bytes == read_buffer;
        if (!entry->view.room)
            continue;
        if (unlikely(connection->input.mapped))
            batch->upload_bytes += entry->view.room;
        else if (unlikely(connection->last_was_upload) && !entry->view.length && !connection->tls)
            entry->view.room = UPLOAD_FIRST_READ_BYTES;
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
    note_tls_failure(worker, connection);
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
        connection_close_on_error(connection, (int)-result);
        entry->connection = NULL;
        return false;
    }

    entry->filled = result == entry->transfer->length;
    size_t length = connection->tls ? decrypt(worker, entry) : (size_t)result;
    entry->view.length += length;
    worker_count(worker, STAT_BYTES_READ, length);
    connection_note_progress(connection);
    if (unlikely(entry->view.length >= LARGE_INPUT_BYTES))
        worker_note_large_buffers(worker);
    return length && entry->view.length >= connection->input.wanted;
}

static void execute_all(struct worker *worker, struct batch *batch)
{
    size_t count = 0;
    for (struct batch_entry *entry = batch->entries; entry < batch->entries + batch->count;
         entry++) {
        entry->job = NULL;
        if (!(entry->transfer ? accept_input(worker, entry) : entry->runs))
            continue;
        entry->job = &batch->jobs[count++];
        struct upload *upload = entry->connection->upload;
        *entry->job = (struct job){.client = entry->connection->client,
                                   .input = entry->view.bytes,
                                   .input_length = entry->view.length,
                                   .upload = upload ? &upload->value : NULL};
    }
    if (count)
        executor_run(worker->executor, batch->jobs, count, &worker->output);
}

/* Notes what the job has left unfinished, and begins or ends an upload. Returns false if memory
 * runs out. */
static bool follow_request(struct batch_entry *entry, size_t consumed)
{
    struct connection *connection = entry->connection;
    size_t wanted = connection->next == JOB_READ ? entry->job->wanted : 0;
    connection->input.wanted = wanted;
    store_relaxed(&connection->reading, wanted                            ? READING_VALUE
                                        : connection->client->parser.skip ? READING_SKIPPED_VALUE
                                                                          : READING_REQUEST);
    if (likely(consumed)) {
        connection->last_was_upload = connection->upload;
        if (unlikely(connection->upload))
            upload_end(connection);
    }
    if (likely(wanted <= INPUT_BUFFER_BYTES) || connection->upload)
        return true;
    /* A binary header gives the value's length before the key has arrived. */
    size_t head = connection->client->parser.awaited.offset;
    if (entry->view.length - consumed >= head)
        return upload_begin(connection, &entry->view, consumed);
    connection->input.wanted = head;
    return true;
}

/* Takes the job's response, and keeps the input that the job did not consume. */
static void take_job_result(struct worker *worker, struct batch_entry *entry)
{
    struct connection *connection = entry->connection;
    const struct job *job = entry->job;
    size_t consumed = 0;
    bool kept = true;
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
        kept = follow_request(entry, consumed);
        if (unlikely(job->reply_lost))
            worker_count(worker, STAT_RESPONSE_OBJ_OOM, 1);
    }
    if (unlikely(!kept ||
                 !input_keep(&worker->inputs, &connection->input, &entry->view, consumed))) {
        worker_count(worker, STAT_READ_BUF_OOM, 1);
        log_line(LOG_VERBOSE, "connection %d closed: out of memory for its request",
                 connection->socket);
        connection->next = JOB_CLOSE;
    }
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
    for (struct batch_entry *entry = batch->entries; entry < batch->entries + batch->count;
         entry++) {
        struct connection *connection = entry->connection;
        /* The rest of an upload that has just begun is probably in the socket already. It is read
         * in this round, while its start is in the CPU cache. */
        if (connection && send_end(connection, &entry->response, entry->transfer) &&
            unlikely(entry->filled) && upload_is_receiving(connection->upload) &&
            load_relaxed(&connection->state) == CONNECTION_READING)
            connection_enqueue(connection, &worker->ready);
    }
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
