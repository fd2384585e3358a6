/* Many sockets' reads, or writes, in one system call where io_uring is available, and one call
 * each elsewhere. Nothing here waits: a socket that is not ready gives -EAGAIN. */
#pragma once

#include <liburing.h>
#include <stdbool.h>

enum {
    TRANSFERS_MAX = 64
};

enum transfer_direction {
    TRANSFER_RECEIVE,
    TRANSFER_SEND,
};

struct transfer {
    int socket;
    unsigned length;
    void *bytes;
    ssize_t result; /* bytes moved, or -errno */
};

/* Belongs to the thread that opened it. While it is not open, plain system calls are used. */
struct transfer_ring {
    struct io_uring ring;
    _Atomic bool open;
};

/* Returns 0, or the errno that says why plain system calls are used instead. */
int transfer_ring_open(struct transfer_ring *ring);
void transfer_ring_close(struct transfer_ring *ring);

/* Sets every result. Closes a ring that fails, and finishes without it. */
void transfer_all(struct transfer_ring *ring, enum transfer_direction direction,
                  struct transfer *transfers, size_t count);

ssize_t transfer_one(enum transfer_direction direction, const struct transfer *transfer);
