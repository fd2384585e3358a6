/* Listening sockets that systemd has bound and passed on; see sd_listen_fds(3). */
#pragma once

#include "net/address.h"

struct activation {
    size_t count;
    struct passed_socket {
        int socket;
        struct address address;
        bool plain; /* it has no TLS even under -Z */
    } each[ADDRESSES_MAX];
};

/* Finds none unless they are meant for this very process, so call it before any fork. On failure it
 * puts one line with the cause into `error`. */
bool activation_take(struct activation *activation, struct buffer *error);
