/* Sends to or receives from many connections at once: in one system call where io_uring is to be
 * had, otherwise one after another. */
#pragma once

#include <liburing.h>

#include "tools/workload/transport.h"

enum {
    BATCH_MAX = 64
};

struct transfer {
    struct transport *transport;
    char *bytes;
    size_t length;
    ssize_t moved; /* as transport_send() and transport_receive() return it */
};

/* Belongs to the thread that opened it. */
struct batch {
    bool has_ring;
    struct io_uring ring;
    struct transfer transfers[BATCH_MAX];
};

void batch_open(struct batch *batch, bool tls);
void batch_close(struct batch *batch);

/* Carries out the first `count` transfers, without waiting for any connection. */
void batch_run(struct batch *batch, size_t count, bool sending, struct fault *fault);
