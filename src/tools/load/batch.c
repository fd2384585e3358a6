#include "tools/load/batch.h"

#include <assert.h>
#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

void batch_open(struct batch *batch, bool tls)
{
    /* A kernel that accepts this flag is new enough to have the send and receive operations too. */
    batch->has_ring = !tls && !getenv("NBQ_LOAD_NO_URING") &&
                      io_uring_queue_init(BATCH_MAX, &batch->ring, IORING_SETUP_SUBMIT_ALL) == 0;
}

void batch_close(struct batch *batch)
{
    if (batch->has_ring)
        io_uring_queue_exit(&batch->ring);
    batch->has_ring = false;
}

static void run_on_ring(struct batch *batch, size_t count, bool sending, struct fault *fault)
{
    for (size_t at = 0; at < count; at++) {
        struct transfer *transfer = &batch->transfers[at];
        struct io_uring_sqe *entry = io_uring_get_sqe(&batch->ring);
        size_t length = MIN_OF(transfer->length, INT_MAX);
        int fd = transfer->transport->fd;
        if (sending)
            io_uring_prep_send(entry, fd, transfer->bytes, length, MSG_DONTWAIT | MSG_NOSIGNAL);
        else
            io_uring_prep_recv(entry, fd, transfer->bytes, length, MSG_DONTWAIT);
        io_uring_sqe_set_data(entry, transfer);
        transfer->moved = -1;
    }
    while (count) {
        int error = io_uring_submit_and_wait(&batch->ring, (unsigned)count);
        if (error < 0 && error != -EINTR) {
            fault_record(fault, "io_uring: %s; set NBQ_LOAD_NO_URING=1", strerror(-error));
            return;
        }
        for (struct io_uring_cqe *done; io_uring_peek_cqe(&batch->ring, &done) == 0; count--) {
            struct transfer *transfer = io_uring_cqe_get_data(done);
            transfer->moved = transport_result(done->res, fault);
            io_uring_cqe_seen(&batch->ring, done);
        }
    }
}

void batch_run(struct batch *batch, size_t count, bool sending, struct fault *fault)
{
    assert(count <= BATCH_MAX);
    if (batch->has_ring && count > 1) {
        run_on_ring(batch, count, sending, fault);
        return;
    }
    for (struct transfer *at = batch->transfers; at < batch->transfers + count; at++)
        at->moved = sending ? transport_send(at->transport, at->bytes, at->length, fault)
                            : transport_receive(at->transport, at->bytes, at->length, fault);
}
