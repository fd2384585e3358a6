#include "net/transfer.h"

#include <assert.h>
#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/compiler.h"
#include "base/log.h"

/* With MSG_DONTWAIT the kernel finishes each request while it is submitted, so none is in flight
 * between calls and the buffers are free for the next batch. */
enum {
    RECEIVE_FLAGS = MSG_DONTWAIT,
    SEND_FLAGS = MSG_DONTWAIT | MSG_NOSIGNAL,
};

/* Marks a transfer that has no result yet. No errno is this large. */
static const ssize_t UNFINISHED = -0x10000;

ssize_t transfer_one(enum transfer_direction direction, const struct transfer *transfer)
{
    ssize_t moved = direction == TRANSFER_RECEIVE
                        ? recv(transfer->socket, transfer->bytes, transfer->length, RECEIVE_FLAGS)
                        : send(transfer->socket, transfer->bytes, transfer->length, SEND_FLAGS);
    return moved < 0 ? -errno : moved;
}

/* Returns 0, or an errno if some transfers are left UNFINISHED: those were never started. */
static int submit(struct io_uring *ring, enum transfer_direction direction,
                  struct transfer *transfers, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        struct transfer *transfer = &transfers[i];
        struct io_uring_sqe *submission = io_uring_get_sqe(ring);
        if (direction == TRANSFER_RECEIVE)
            io_uring_prep_recv(submission, transfer->socket, transfer->bytes, transfer->length,
                               RECEIVE_FLAGS);
        else
            io_uring_prep_send(submission, transfer->socket, transfer->bytes, transfer->length,
                               SEND_FLAGS);
        submission->user_data = i;
        transfer->result = UNFINISHED;
    }

    for (size_t finished = 0; finished < count;) {
        int submitted = io_uring_submit(ring);
        if (submitted <= 0)
            return submitted ? -submitted : EAGAIN;
        for (; submitted; submitted--, finished++) {
            struct io_uring_cqe *completion;
            while (io_uring_wait_cqe(ring, &completion) != 0)
                continue;
            transfers[completion->user_data].result = completion->res;
            io_uring_cqe_seen(ring, completion);
        }
    }
    return 0;
}

void transfer_all(struct transfer_ring *ring, enum transfer_direction direction,
                  struct transfer *transfers, size_t count)
{
    assert(count <= TRANSFERS_MAX);
    /* For one socket the plain call is cheaper. */
    bool batched = count > 1 && load_relaxed(&ring->open);
    if (batched) {
        int error = submit(&ring->ring, direction, transfers, count);
        if (likely(!error))
            return;
        log_line(LOG_ALWAYS, "io_uring failed (%s): a worker goes on with plain system calls",
                 strerror(error));
        transfer_ring_close(ring);
    }
    for (size_t i = 0; i < count; i++)
        if (!batched || transfers[i].result == UNFINISHED)
            transfers[i].result = transfer_one(direction, &transfers[i]);
}

/* A sandbox may allow a ring and forbid its use, so only a real transfer is proof. */
static int probe(struct io_uring *ring)
{
    /* This feature dates the kernel to 5.12 or later, which honours MSG_DONTWAIT. */
    if (!(ring->features & IORING_FEAT_NATIVE_WORKERS))
        return ENOSYS;
    int pair[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, pair) != 0)
        return errno;
    char byte = 0;
    struct transfer out = {.socket = pair[0], .bytes = &byte, .length = 1};
    struct transfer in = {.socket = pair[1], .bytes = &byte, .length = 1};
    int error = submit(ring, TRANSFER_SEND, &out, 1);
    if (!error)
        error = submit(ring, TRANSFER_RECEIVE, &in, 1);
    close(pair[0]);
    close(pair[1]);
    if (!error && (out.result != 1 || in.result != 1))
        error = EOPNOTSUPP;
    return error;
}

int transfer_ring_open(struct transfer_ring *ring)
{
    int error = -io_uring_queue_init(TRANSFERS_MAX, &ring->ring, 0);
    if (error)
        return error;
    error = probe(&ring->ring);
    if (error)
        io_uring_queue_exit(&ring->ring);
    store_relaxed(&ring->open, !error);
    return error;
}

void transfer_ring_close(struct transfer_ring *ring)
{
    if (load_relaxed(&ring->open))
        io_uring_queue_exit(&ring->ring);
    store_relaxed(&ring->open, false);
}
