#include "net/send.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/socket.h>

#include "net/worker.h"

enum {
    PIECES_MAX = 320,     /* a megabyte of links, and the text around them */
    TURN_BYTES = 1 << 20, /* after which the other connections come first */
    THROTTLED_BYTES = 512 << 10,
    SEAL_BYTES = 4 * TLS_RECORD_BYTES,
};

static bool has_output(const struct connection *connection, const struct reply *reply)
{
    return !reply_is_empty(reply) || (connection->tls && tls_link_unsent(connection->tls));
}

/* Encrypts the next few records, each of them full, unless older ciphertext is still waiting. */
static bool seal(struct connection *connection, struct reply *reply)
{
    struct worker *worker = connection->worker;
    struct tls_link *link = connection->tls;
    /* Growing record by record would copy the ciphertext again and again. */
    if (reply->splice_count && !link->sealed.length)
        buffer_reserve(&link->sealed, SEAL_BYTES + TLS_RECORD_BYTES / 4);
    while (!reply_is_empty(reply) && tls_link_unsent(link) < SEAL_BYTES && !link->sent) {
        char gathered[TLS_RECORD_BYTES];
        char *copy = reply->splice_count ? gathered : NULL;
        const char *plain = copy ? copy : reply->bytes + reply->at;
        size_t length = reply_take(reply, worker->session, copy, TLS_RECORD_BYTES);
        if (!tls_link_encrypt(link, plain, length))
            return false;
        worker_count(worker, WORKERS_BYTES_WRITTEN, length);
    }
    return link->state != TLS_FAILED || reply_is_empty(reply);
}

static struct transfer sealed_transfer(const struct connection *connection)
{
    const struct tls_link *link = connection->tls;
    return (struct transfer){.socket = connection->socket,
                             .bytes = link->sealed.bytes + link->sent,
                             .length = tls_link_unsent(link)};
}

static void mark_sent(struct connection *connection, struct reply *reply, size_t length)
{
    struct worker *worker = connection->worker;
    if (connection->tls) {
        tls_link_mark_sent(connection->tls, length);
    } else {
        reply_take(reply, worker->session, NULL, length);
        worker_count(worker, WORKERS_BYTES_WRITTEN, length);
    }
    connection->progress_at = worker->now;
    store_relaxed(&connection->active_at, worker->now);
}

/* One system call. Returns the bytes sent or -errno, and sets what it tried to send. */
static ssize_t send_some(struct connection *connection, struct reply *reply, size_t *offered)
{
    if (connection->tls) {
        if (!seal(connection, reply))
            return -EPROTO;
        struct transfer transfer = sealed_transfer(connection);
        *offered = transfer.length;
        return transfer_one(TRANSFER_SEND, &transfer);
    }
    struct iovec pieces[PIECES_MAX];
    size_t count = reply_pieces(reply, connection->worker->session, pieces, PIECES_MAX);
    for (size_t i = 0; i < count; i++)
        *offered += pieces[i].iov_len;
    struct msghdr message = {.msg_iov = pieces, .msg_iovlen = count};
    ssize_t sent = sendmsg(connection->socket, &message, MSG_DONTWAIT | MSG_NOSIGNAL);
    return sent < 0 ? -errno : sent;
}

/* The kernel would take megabytes for each client that does not read, and hundreds of them would
 * use up the memory of all TCP sockets. Only under congestion, because a client that writes a long
 * pipeline before it reads relies on that room. */
static void throttle(struct connection *connection)
{
    connection->throttled = true;
    setsockopt(connection->socket, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &(int){THROTTLED_BYTES},
               sizeof(int));
}

/* Sends until the socket is full or the turn is used up. Returns 0 or an errno. */
static int send_directly(struct connection *connection, struct reply *reply)
{
    for (size_t total = 0; total < TURN_BYTES && has_output(connection, reply);) {
        size_t offered = 0;
        ssize_t sent = send_some(connection, reply, &offered);
        if (sent < 0)
            return (int)-sent;
        mark_sent(connection, reply, (size_t)sent);
        if ((size_t)sent < offered)
            break;
        total += (size_t)sent;
    }
    return 0;
}

static void count_unsent(struct connection *connection, size_t bytes)
{
    atomic_fetch_add_explicit(&connection->worker->workers->unsent_bytes,
                              bytes - connection->unsent_bytes, memory_order_relaxed);
    connection->unsent_bytes = bytes;
}

void send_drop_unsent(struct connection *connection)
{
    if (!connection->unsent)
        return;
    reply_discard(connection->unsent, connection->worker->session);
    free(connection->unsent);
    connection->unsent = NULL;
    count_unsent(connection, 0);
}

static void wait_for_room(struct connection *connection)
{
    size_t sealed = connection->tls ? connection->tls->sealed.length : 0;
    count_unsent(connection, connection->unsent->end + sealed);
    worker_note_bulk(connection->worker);
    connection_enter(connection, CONNECTION_SENDING);
}

bool send_begin(struct connection *connection, struct reply *reply, struct transfer *transfer)
{
    if (unlikely(connection->worker->congested) && connection->next == EXCHANGE_RESUME &&
        !connection->throttled)
        throttle(connection);
    /* Beside the copying of a pinned value, a system call of its own costs little. */
    if (reply->splice_count)
        return false;
    if (connection->tls) {
        /* A failure is met again, and handled, in send_end(). */
        if (!seal(connection, reply) || !tls_link_unsent(connection->tls))
            return false;
        *transfer = sealed_transfer(connection);
        return true;
    }
    if (reply->at == reply->end)
        return false;
    *transfer = (struct transfer){.socket = connection->socket,
                                  .bytes = (char *)reply->bytes + reply->at,
                                  .length = reply->end - reply->at};
    return true;
}

void send_end(struct connection *connection, struct reply *reply, const struct transfer *transfer)
{
    struct worker *worker = connection->worker;
    int error = 0;
    if (transfer && transfer->result < 0)
        error = (int)-transfer->result;
    else if (transfer)
        mark_sent(connection, reply, (size_t)transfer->result);
    if (unlikely(has_output(connection, reply)) &&
        (!transfer || transfer->result == transfer->length))
        error = send_directly(connection, reply);

    if (likely(!error && !has_output(connection, reply))) {
        connection_proceed(connection);
        return;
    }
    if (!error || error == EAGAIN) {
        connection->unsent = reply_move_to_heap(reply);
        if (connection->unsent) {
            connection->progress_at = worker->now;
            wait_for_room(connection);
            return;
        }
        worker_count(worker, WORKERS_RESPONSE_OBJ_OOM, 1);
        error = ENOMEM;
    }
    reply_discard(reply, worker->session);
    connection_close(connection, strerror(error));
}

void send_unsent(struct connection *connection)
{
    int error = send_directly(connection, connection->unsent);
    if (error && error != EAGAIN) {
        connection_close(connection, strerror(error));
    } else if (has_output(connection, connection->unsent)) {
        wait_for_room(connection);
    } else {
        send_drop_unsent(connection);
        connection_proceed(connection);
    }
}
