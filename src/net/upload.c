#include "net/upload.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/socket.h>

#include "net/socket.h"

/* Among waiting uploads, one that lacks a megabyte less goes first, unless the other began a second
 * earlier. So those nearest their end finish first, and a large one does not starve. */
#define NANOS_PER_MISSING_BYTE 1000
#define SLOW_AGE (100 * NANOS_PER_MILLI) /* an upload that has lasted so long is not a fast one */

enum {
    ROUND_BYTES = 1 << 20, /* for one connection, before the others are served */
    PIECES_MAX = 64,
    CIPHERTEXT_BYTES = 64 << 10,
};

_Static_assert(INPUT_BUFFER_BYTES - PARSER_LINE_MAX - 2 >= CACHE_UPLOAD_MIN,
               "the cache takes any value that overflows a read buffer");
_Static_assert(PARSER_LINE_MAX + INPUT_READ_MIN + TLS_RECORD_BYTES <=
                   INPUT_BUFFER_BYTES + INPUT_SLACK_BYTES,
               "a read buffer holds the line and what is read after the value");

static size_t missing(const struct upload *upload)
{
    return upload->value.length - upload->value.received;
}

static size_t budget_of(const struct worker *worker)
{
    return admission_budget(worker->disk ? cache_disk_value_room(worker->session)
                                         : cache_limit(worker->workers->executor.cache));
}

/* The memory that an upload takes pushes other values out to the disk. */
static bool waits_for_disk(const struct worker *worker)
{
    return worker->disk && cache_disk_holds_up_uploads(worker->session);
}

/* The value's bytes are no part of the input, so the request there gets shorter. */
static void count_received(struct connection *connection, size_t bytes)
{
    connection->input.wanted -= bytes;
    add_relaxed(&connection->worker->inputs.held_bytes, bytes);
}

static bool may_take(struct connection *connection, size_t bytes)
{
    struct upload *upload = connection->upload;
    return admission_allow(&connection->worker->workers->admission, &upload->ticket,
                           budget_of(connection->worker),
                           upload->value.received + MIN_OF(bytes, missing(upload)));
}

static bool take(struct connection *connection, size_t bytes)
{
    struct upload *upload = connection->upload;
    struct worker *worker = connection->worker;
    if (!upload->no_memory)
        upload->no_memory = !cache_upload_reserve(worker->session, &upload->value, bytes);
    admission_charge(&worker->workers->admission, &upload->ticket, upload->value.taken);
    return !upload->no_memory;
}

/* Moves the bytes of the value that were read along with the request's line. */
static void absorb(struct connection *connection, struct input_view *view, size_t start)
{
    struct upload *upload = connection->upload;
    char *bytes = view->bytes + start + upload->offset;
    size_t after_line = view->length - start - upload->offset;
    size_t length = MIN_OF(after_line, missing(upload));
    cache_upload_write(connection->worker->session, &upload->value, bytes, length);
    memmove(bytes, bytes + length, after_line - length);
    view->length -= length;
    count_received(connection, length);
}

bool upload_begin(struct connection *connection, struct input_view *view, size_t start)
{
    assert(!connection->upload && connection->input.wanted > view->length - start);
    struct awaited_value awaited = connection->client->parser.awaited;
    assert(view->length - start >= awaited.offset);
    struct upload *upload = connection->upload = malloc(sizeof *upload);
    if (!upload)
        return false;
    *upload = (struct upload){
        .ticket.length = awaited.length,
        .offset = awaited.offset,
        .trailer = (uint32_t)(connection->input.wanted - awaited.offset - awaited.length),
        .began_at = connection->worker->now,
    };
    cache_upload_begin(&upload->value, awaited.key_length, awaited.length);
    connection->progress_at = connection->worker->now;
    connection->worker->timeouts_pending = true;

    size_t arrived = view->length - start - upload->offset;
    if (!waits_for_disk(connection->worker) && may_take(connection, arrived) &&
        take(connection, arrived))
        absorb(connection, view, start);
    return true;
}

/* `arrived` counts the bytes after the line that have not been moved into the value. With TLS those
 * are ciphertext, and OpenSSL may hold the start of a record besides. */
static bool is_whole(const struct connection *connection, size_t arrived)
{
    const struct upload *upload = connection->upload;
    return arrived + (connection->tls ? TLS_RECORD_BYTES : 0) >= missing(upload) + upload->trailer;
}

/* Under TLS it may not be whole after all, and with a disk tier its store may have to wait. */
static bool grant_whole(struct connection *connection)
{
    struct worker *worker = connection->worker;
    return admission_grant_whole(&worker->workers->admission, &connection->upload->ticket,
                                 budget_of(worker), !connection->tls && !worker->disk);
}

static bool admit(struct connection *connection, size_t arrived, size_t step)
{
    struct workers *workers = connection->worker->workers;
    struct ticket *ticket = &connection->upload->ticket;
    bool waits = load_relaxed(&connection->state) == CONNECTION_WAITING;
    if (waits_for_disk(connection->worker))
        return false;
    if (!waits && may_take(connection, step))
        return true;
    if (is_whole(connection, arrived) && grant_whole(connection))
        return true;
    /* It takes the exemption only if no other upload waits, and widening cannot help it. */
    return !load_relaxed(&workers->waiting[WAIT_UPLOAD]) &&
           missing(connection->upload) > ADMISSION_WIDENED_MAX &&
           admission_exempt(&workers->admission, ticket);
}

static void widen(struct connection *connection)
{
    struct upload *upload = connection->upload;
    struct worker *worker = connection->worker;
    if (upload->whole || upload->ticket.widened ||
        !admission_widen(&worker->workers->admission, &upload->ticket, missing(upload),
                         worker->now - upload->began_at >= SLOW_AGE))
        return;
    socket_widen(connection->socket, missing(upload));
    upload->hopeful = socket_has_room(connection->socket);
    connection->progress_at = worker->now;
}

/* A waiting upload comes here again whenever more of it has arrived. */
static enum upload_result wait_for_memory(struct connection *connection, size_t held)
{
    struct upload *upload = connection->upload;
    struct worker *worker = connection->worker;
    bool ended = socket_input_ended(connection->socket);
    size_t unread = socket_unread(connection->socket);
    upload->whole = is_whole(connection, held + unread);
    if (ended && !upload->whole) {
        connection_close(connection, NULL);
        return UPLOAD_CLOSED;
    }
    if (unread != upload->unread) {
        upload->unread = unread;
        connection_note_progress(connection);
    }
    upload->hopeful = upload->hopeful && !upload->whole && socket_has_room(connection->socket);
    if (load_relaxed(&connection->state) != CONNECTION_WAITING) {
        widen(connection);
        worker_count(worker, STAT_UPLOAD_WAITS, 1);
        connection_wait(connection, WAIT_UPLOAD,
                        upload->began_at + (int64_t)missing(upload) * NANOS_PER_MISSING_BYTE);
    }
    return UPLOAD_WAITS;
}

void upload_try_resume(struct connection *connection)
{
    struct upload *upload = connection->upload;
    struct admission *admission = &connection->worker->workers->admission;
    if (waits_for_disk(connection->worker))
        return;
    if (admission_grant(admission, &upload->ticket, budget_of(connection->worker)) ||
        (upload->whole && grant_whole(connection)) ||
        (!upload->hopeful && admission_exempt(admission, &upload->ticket)))
        connection_resume(connection, CONNECTION_READING);
    else
        widen(connection);
}

/* Fills the room that the value has, and puts what follows the value into the view. Returns the
 * number of bytes read, or -errno. */
static ssize_t read_plain(struct connection *connection, struct input_view *view)
{
    struct upload *upload = connection->upload;
    struct worker *worker = connection->worker;
    struct iovec pieces[PIECES_MAX + 1];
    size_t count = cache_upload_pieces(worker->session, &upload->value, pieces, PIECES_MAX);
    size_t room = 0;
    for (size_t i = 0; i < count; i++)
        room += pieces[i].iov_len;
    if (room == missing(upload))
        pieces[count++] = (struct iovec){view->bytes + view->length, INPUT_READ_MIN};
    struct msghdr message = {.msg_iov = pieces, .msg_iovlen = count};
    ssize_t length = recvmsg(connection->socket, &message, MSG_DONTWAIT);
    if (length < 0)
        return -errno;
    size_t in_value = MIN_OF((size_t)length, room);
    cache_upload_advance(worker->session, &upload->value, in_value);
    count_received(connection, in_value);
    view->length += (size_t)length - in_value;
    worker_count(worker, STAT_BYTES_READ, (size_t)length);
    return length;
}

static void decrypt(struct connection *connection, struct input_view *view)
{
    struct upload *upload = connection->upload;
    struct worker *worker = connection->worker;
    struct iovec piece;
    size_t length = 1;
    while (length && cache_upload_pieces(worker->session, &upload->value, &piece, 1)) {
        length = tls_connection_read(connection->tls, piece.iov_base, piece.iov_len);
        cache_upload_advance(worker->session, &upload->value, length);
        count_received(connection, length);
        worker_count(worker, STAT_BYTES_READ, length);
    }
    while (length && !missing(upload)) {
        length = tls_connection_read(connection->tls, view->bytes + view->length, TLS_RECORD_BYTES);
        view->length += length;
        worker_count(worker, STAT_BYTES_READ, length);
    }
}

/* As read_plain(), for up to `bytes` of ciphertext. The value must have room for a record more. */
static ssize_t read_encrypted(struct connection *connection, struct input_view *view, size_t bytes)
{
    char cipher[CIPHERTEXT_BYTES];
    size_t total = 0;
    while (total < bytes && missing(connection->upload) && connection->tls->state == TLS_OPEN) {
        size_t most = MIN_OF(bytes - total, missing(connection->upload) + INPUT_READ_MIN);
        ssize_t length =
            recv(connection->socket, cipher, MIN_OF(most, sizeof cipher), MSG_DONTWAIT);
        if (length <= 0)
            return total ? (ssize_t)total : length ? -errno : 0;
        tls_connection_feed(connection->tls, cipher, (size_t)length);
        decrypt(connection, view);
        total += (size_t)length;
    }
    return (ssize_t)total;
}

enum upload_result upload_receive(struct connection *connection, char *read_buffer,
                                  struct input_view *view, size_t *moved)
{
    struct upload *upload = connection->upload;
    assert(upload_is_receiving(upload));
    *view = input_held_view(&connection->input);
    if (upload->no_memory)
        return UPLOAD_NO_MEMORY;
    size_t held = view->length - upload->offset;

    /* A large read opens the sender's TCP window, so more may have arrived when it returns. */
    for (size_t total = 0;; held = 0) {
        size_t unread = socket_unread(connection->socket);
        if (total && !unread)
            return UPLOAD_OK;
        /* With nothing unread, the read will find the end of the input, or an error. */
        size_t bytes = MIN_OF(MAX_OF(unread, 1), ROUND_BYTES);
        size_t room = held + bytes + (connection->tls ? TLS_RECORD_BYTES : 0);
        bool whole = is_whole(connection, held + unread);
        if (!admit(connection, held + unread, room))
            return total ? UPLOAD_OK : wait_for_memory(connection, held);
        if (!take(connection, room))
            return UPLOAD_NO_MEMORY;
        if (!total) {
            if (load_relaxed(&connection->state) == CONNECTION_WAITING &&
                !connection_resume(connection, CONNECTION_READING))
                return UPLOAD_CLOSED;
            absorb(connection, view, 0);
            view->bytes = memcpy(read_buffer, view->bytes, view->length);
            if (!missing(upload))
                return UPLOAD_OK;
        }

        ssize_t length = connection->tls ? read_encrypted(connection, view, bytes)
                                         : read_plain(connection, view);
        if (length == -EAGAIN)
            return UPLOAD_OK;
        if (length <= 0) {
            connection_close_on_error(connection, (int)-length);
            return UPLOAD_CLOSED;
        }
        connection_note_progress(connection);
        total += (size_t)length;
        *moved += (size_t)length;
        /* One that is whole may be over the budget, so it is finished at once. */
        if (!missing(upload) || length < INPUT_BUFFER_BYTES || (total >= ROUND_BYTES && !whole) ||
            (connection->tls && connection->tls->state != TLS_OPEN))
            return UPLOAD_OK;
    }
}

void upload_end(struct connection *connection)
{
    struct upload *upload = connection->upload;
    if (!upload)
        return;
    struct worker *worker = connection->worker;
    add_relaxed(&worker->inputs.held_bytes, -(size_t)upload->value.received);
    cache_upload_end(worker->session, &upload->value);
    admission_release(&worker->workers->admission, &upload->ticket);
    free(upload);
    connection->upload = NULL;
}
