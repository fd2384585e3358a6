#include "net/send.h"

#include <assert.h>
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/socket.h>

enum {
    IOVECS_MAX = 320, /* enough for the pieces of all of a job's values, and the text around them */
    ROUND_BYTES = 1 << 20, /* for one connection, before the others are served */
    PREFETCH_BYTES = 256,
    SHORT_VALUE_BYTES = 16 << 10,
    THROTTLED_BYTES = 512 << 10,
    ENCRYPT_BYTES = 4 * TLS_RECORD_BYTES,
};

_Static_assert((int)SEND_UNSENT_BUDGET <= (int)CACHE_REPLY_BYTES_BESIDE,
               "a stalled reader is closed if reads of the disk wait for it");

static bool has_output(const struct connection *connection, const struct response *response)
{
    return !response_is_empty(response) ||
           (connection->tls && tls_connection_unsent(connection->tls));
}

/* A record is encrypted from where it lies, unless it has to be gathered from several places. */
static bool encrypt_record(struct connection *connection, struct response *response)
{
    struct worker *worker = connection->worker;
    char gathered[TLS_RECORD_BYTES];
    struct iovec run;
    response_iovecs(response, worker->session, &run, 1);
    bool in_place = run.iov_len >= TLS_RECORD_BYTES || !response->pinned_count;
    size_t length = in_place ? MIN_OF(run.iov_len, TLS_RECORD_BYTES)
                             : response_take(response, worker->session, gathered, sizeof gathered);
    if (!tls_connection_encrypt(connection->tls, in_place ? run.iov_base : gathered, length))
        return false;
    if (in_place) /* not before, since this may drop the pin */
        response_take(response, worker->session, NULL, length);
    worker_count(worker, STAT_BYTES_WRITTEN, length);
    return true;
}

/* Encrypts the next few records, each of them full, unless older ciphertext is still waiting. */
static bool encrypt_response(struct connection *connection, struct response *response)
{
    struct tls_connection *tls = connection->tls;
    /* Growing record by record would copy the ciphertext again and again. */
    if (response->pinned_count && !tls->outgoing.length)
        buffer_reserve(&tls->outgoing, ENCRYPT_BYTES + TLS_RECORD_BYTES / 4);
    while (!response_is_empty(response) && tls_connection_unsent(tls) < ENCRYPT_BYTES &&
           !tls->sent) {
        if (!encrypt_record(connection, response))
            return false;
    }
    /* As part of the output, close_notify waits for room in the socket. */
    if (response_is_empty(response) && unlikely(connection_is_ending(connection)))
        tls_connection_shut_down(tls);
    return tls->state != TLS_FAILED || response_is_empty(response);
}

static struct transfer ciphertext_transfer(const struct connection *connection)
{
    const struct tls_connection *tls = connection->tls;
    return (struct transfer){.socket = connection->socket,
                             .bytes = tls->outgoing.bytes + tls->sent,
                             .length = tls_connection_unsent(tls)};
}

static void mark_sent(struct connection *connection, struct response *response, size_t length)
{
    struct worker *worker = connection->worker;
    if (connection->tls) {
        tls_connection_mark_sent(connection->tls, length);
    } else {
        response_take(response, worker->session, NULL, length);
        worker_count(worker, STAT_BYTES_WRITTEN, length);
    }
    connection_note_progress(connection);
}

/* One system call. Returns the bytes sent or -errno, and sets what it tried to send. */
static ssize_t send_some(struct connection *connection, struct response *response, size_t *offered)
{
    if (connection->tls) {
        if (!encrypt_response(connection, response))
            return -EPROTO;
        struct transfer transfer = ciphertext_transfer(connection);
        *offered = transfer.length;
        return transfer_one(TRANSFER_SEND, &transfer);
    }
    struct iovec iovecs[IOVECS_MAX];
    size_t count = response_iovecs(response, connection->worker->session, iovecs, IOVECS_MAX);
    for (size_t i = 0; i < count; i++) {
        *offered += iovecs[i].iov_len;
        /* The kernel would wait for the start of each piece in turn. */
        for (size_t at = 0; at < MIN_OF(iovecs[i].iov_len, PREFETCH_BYTES); at += CACHE_LINE)
            __builtin_prefetch((const char *)iovecs[i].iov_base + at);
    }
    struct msghdr message = {.msg_iov = iovecs, .msg_iovlen = count};
    ssize_t sent = sendmsg(connection->socket, &message, MSG_DONTWAIT | MSG_NOSIGNAL);
    return sent < 0 ? -errno : sent;
}

/* Limits the unsent bytes that the kernel keeps for this socket. It would otherwise keep megabytes
 * for each client that does not read, and hundreds of those would use up the memory of all TCP
 * sockets. This is done only under congestion, because a client that writes a long pipeline before
 * it reads relies on that room. */
static void throttle(struct connection *connection)
{
    connection->throttled = true;
    setsockopt(connection->socket, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &(int){THROTTLED_BYTES},
               sizeof(int));
}

/* Sends until the socket is full or ROUND_BYTES have gone. Returns 0 or an errno. */
static int send_directly(struct connection *connection, struct response *response)
{
    for (size_t total = 0; total < ROUND_BYTES && has_output(connection, response);) {
        size_t offered = 0;
        ssize_t sent = send_some(connection, response, &offered);
        if (sent < 0)
            return (int)-sent;
        mark_sent(connection, response, (size_t)sent);
        if ((size_t)sent < offered)
            break;
        total += (size_t)sent;
    }
    return 0;
}

bool send_pins_crowd_cache(const struct workers *workers)
{
    const struct cache *cache = workers->executor.cache;
    return cache_pinned_bytes(cache) > cache_limit(cache) / 4 * 3;
}

static bool pins_only_short_values(const struct response *response)
{
    for (size_t i = 0; i < response->pinned_count; i++)
        if (response->pinned[i].pin.remaining > SHORT_VALUE_BYTES)
            return false;
    return true;
}

/* A value stays pinned while its reader is slow. When that leaves the cache too little to evict, it
 * is copied instead, as far as the budget for copied bytes allows. So are short values, while half
 * of that budget is free: their reader then holds nothing of the cache, however long it pauses. */
static struct response *keep_response(struct worker *worker, struct response *response)
{
    struct workers *workers = worker->workers;
    if (!response->pinned_count)
        return response_move_to_heap(response);
    size_t length = response_length(response);
    bool crowded = send_pins_crowd_cache(workers);
    size_t budget = crowded ? SEND_UNSENT_BUDGET : SEND_UNSENT_BUDGET / 2;
    struct response *copy = NULL;
    if ((crowded || pins_only_short_values(response)) &&
        load_relaxed(&workers->unsent_bytes) + length <= budget)
        copy = response_copy_to_heap(response, worker->session);
    worker_count(worker, STAT_REPLIES_COPIED, crowded && copy);
    return copy ? copy : response_move_to_heap(response);
}

static void wait_for_room(struct connection *connection)
{
    size_t outgoing = connection->tls ? connection->tls->outgoing.length : 0;
    connection_count_unsent(connection, connection->unsent->end + outgoing);
    worker_note_large_buffers(connection->worker);
    connection_enter(connection, CONNECTION_SENDING);
}

bool send_begin(struct connection *connection, struct response *response, struct transfer *transfer)
{
    assert(!connection->unsent);
    if (unlikely(connection->worker->congested) && connection->next == JOB_RESUME &&
        !connection->throttled)
        throttle(connection);
    /* A pinned value is sent by send_end(). Next to copying it, one more system call costs little.
     */
    if (response->pinned_count)
        return false;
    if (connection->tls) {
        /* A failure is met again, and handled, in send_end(). */
        if (!encrypt_response(connection, response) || !tls_connection_unsent(connection->tls))
            return false;
        *transfer = ciphertext_transfer(connection);
        return true;
    }
    if (response->at == response->end)
        return false;
    *transfer = (struct transfer){.socket = connection->socket,
                                  .bytes = (char *)response->bytes + response->at,
                                  .length = response->end - response->at};
    return true;
}

bool send_end(struct connection *connection, struct response *response,
              const struct transfer *transfer)
{
    struct worker *worker = connection->worker;
    int error = 0;
    if (transfer && transfer->result < 0)
        error = (int)-transfer->result;
    else if (transfer)
        mark_sent(connection, response, (size_t)transfer->result);
    if (unlikely(has_output(connection, response)) &&
        (!transfer || transfer->result == transfer->length))
        error = send_directly(connection, response);

    if (likely(!error && !has_output(connection, response)))
        return connection_proceed(connection);
    if (!error || error == EAGAIN) {
        connection->unsent = keep_response(worker, response);
        if (connection->unsent) {
            if (worker->disk)
                connection->kept_reply =
                    cache_port_keep_reply(worker->disk, connection->unsent->end);
            connection->progress_at = worker->now;
            worker_count(worker, STAT_REPLY_WAITS, 1);
            wait_for_room(connection);
            return false;
        }
        worker_count(worker, STAT_RESPONSE_OBJ_OOM, 1);
        error = ENOMEM;
    }
    response_discard(response, worker->session);
    connection_close_on_error(connection, error);
    return false;
}

void send_unsent(struct connection *connection)
{
    assert(connection->unsent);
    int error = send_directly(connection, connection->unsent);
    if (error && error != EAGAIN) {
        connection_close_on_error(connection, error);
    } else if (has_output(connection, connection->unsent)) {
        wait_for_room(connection);
    } else {
        connection_drop_unsent(connection);
        connection_proceed(connection);
    }
}
