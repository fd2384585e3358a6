/* Connections to the server, over TCP or a unix socket, with or without TLS. */
#pragma once

#include <sys/socket.h>
#include <sys/types.h>

#include "tools/workload/server.h"

struct endpoint {
    const struct server_options *options;
    char host[256]; /* empty for a unix socket */
    struct addrinfo *addresses;
    const struct addrinfo *reachable; /* the first of them that answered */
    struct ssl_ctx_st *tls;
};

struct transport {
    int fd;
    struct ssl_st *tls;
};

bool endpoint_open(struct endpoint *endpoint, const struct server_options *options,
                   struct fault *fault);
void endpoint_close(struct endpoint *endpoint);

/* Waits for the connection and its handshake. Close the transport even if this fails. */
bool transport_open(struct transport *transport, struct endpoint *endpoint, struct fault *fault);
void transport_close(struct transport *transport);

/* These never wait. They return the bytes moved, 0 if none can be now, or -1. */
ssize_t transport_send(struct transport *transport, const char *bytes, size_t length,
                       struct fault *fault);
ssize_t transport_receive(struct transport *transport, char *bytes, size_t room,
                          struct fault *fault);

/* Turns what send() or recv() gave, as a count or a negative errno, into the same form. */
ssize_t transport_result(ssize_t result, struct fault *fault);

/* Whether bytes wait in TLS's buffers, where epoll does not see them. */
bool transport_has_more(const struct transport *transport);
