/* Socket addresses: finding, showing and binding them. */
#pragma once

#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "config/options.h"

enum {
    ADDRESS_TEXT_MAX = 128,
    ADDRESSES_MAX = 2 * OPTIONS_LISTEN_MAX,
};

struct address {
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
        struct sockaddr_un local;
    };
    socklen_t length;
};

/* Finds up to ADDRESSES_MAX addresses of a host and returns their number. If there is none, appends
 * the cause to `error`. */
size_t address_resolve(const char *host, int port, struct address *found, struct buffer *error);

bool address_of_socket(int socket, struct address *address);
bool address_of_peer(int socket, struct address *address);

/* HOST:PORT, [HOST]:PORT or a path. Returns `text`. */
const char *address_text(const struct address *address, char text[ADDRESS_TEXT_MAX]);
int address_port(const struct address *address); /* 0 for a path */
bool address_is_loopback(const struct address *address);
/* Whether listening on one makes it impossible to listen on the other. */
bool address_overlaps(const struct address *one, const struct address *other);

/* Returns a non-blocking socket that listens there, or -1 with errno set. */
int address_listen(const struct address *address, unsigned backlog);
/* Whether this machine could listen on an IP address, whatever its port. Sets errno if not. */
bool address_is_ours(const struct address *address);
/* Appends why either failed, by errno, and the way out. Returns false. */
bool address_explain(const struct address *address, const char *flag, struct buffer *error);
