#include "net/address.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <unistd.h>

#include "base/failure.h"

size_t address_resolve(const char *host, int port, struct address *found, struct buffer *error)
{
    char service[16];
    snprintf(service, sizeof service, "%d", MAX_OF(port, 0));
    struct addrinfo *list, hints = {.ai_flags = AI_PASSIVE, .ai_socktype = SOCK_STREAM};
    int failure = getaddrinfo(strcmp(host, "*") ? host : NULL, service, &hints, &list);
    if (failure) {
        buffer_printf(error, "cannot find the address of %s: %s", host,
                      failure == EAI_SYSTEM ? strerror(errno) : gai_strerror(failure));
        return 0;
    }
    size_t count = 0;
    for (struct addrinfo *entry = list; entry && count < ADDRESSES_MAX; entry = entry->ai_next) {
        found[count].length = entry->ai_addrlen;
        memcpy(&found[count++].any, entry->ai_addr, entry->ai_addrlen);
    }
    freeaddrinfo(list);
    return count;
}

bool address_of_socket(int socket, struct address *address)
{
    *address = (struct address){.local = {0}, .length = sizeof address->local};
    return !getsockname(socket, &address->any, &address->length);
}

bool address_of_peer(int socket, struct address *address)
{
    *address = (struct address){.local = {0}, .length = sizeof address->local};
    return !getpeername(socket, &address->any, &address->length);
}

const char *address_text(const struct address *address, char text[ADDRESS_TEXT_MAX])
{
    if (address->any.sa_family == AF_UNIX) {
        snprintf(text, ADDRESS_TEXT_MAX, "%.*s", (int)sizeof address->local.sun_path,
                 address->local.sun_path);
        return text;
    }
    char host[ADDRESS_TEXT_MAX - 16] = "?";
    getnameinfo(&address->any, address->length, host, sizeof host, NULL, 0, NI_NUMERICHOST);
    snprintf(text, ADDRESS_TEXT_MAX, address->any.sa_family == AF_INET6 ? "[%s]:%d" : "%s:%d", host,
             address_port(address));
    return text;
}

int address_port(const struct address *address)
{
    if (address->any.sa_family == AF_UNIX)
        return 0;
    return ntohs(address->any.sa_family == AF_INET ? address->v4.sin_port : address->v6.sin6_port);
}

bool address_is_loopback(const struct address *address)
{
    if (address->any.sa_family == AF_INET)
        return ntohl(address->v4.sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
    return address->any.sa_family == AF_UNIX || IN6_IS_ADDR_LOOPBACK(&address->v6.sin6_addr);
}

static bool is_wildcard(const struct address *address)
{
    return address->any.sa_family == AF_INET ? address->v4.sin_addr.s_addr == htonl(INADDR_ANY)
                                             : IN6_IS_ADDR_UNSPECIFIED(&address->v6.sin6_addr);
}

bool address_overlaps(const struct address *one, const struct address *other)
{
    return one->any.sa_family == other->any.sa_family && address_port(one) &&
           address_port(one) == address_port(other) &&
           (is_wildcard(one) || is_wildcard(other) || !memcmp(&one->any, &other->any, one->length));
}

int address_listen(const struct address *address, unsigned backlog)
{
    int family = address->any.sa_family, on = 1;
    int listener = socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (listener < 0)
        return -1;
    if (family != AF_UNIX) {
        setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
        /* Accepted sockets inherit these two. */
        setsockopt(listener, SOL_SOCKET, SO_KEEPALIVE, &on, sizeof on);
        setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    }
    if (family == AF_INET6)
        setsockopt(listener, IPPROTO_IPV6, IPV6_V6ONLY, &on, sizeof on);
    if (!bind(listener, &address->any, address->length) && !listen(listener, (int)backlog))
        return listener;
    int cause = errno;
    close(listener);
    errno = cause;
    return -1;
}

bool address_is_ours(const struct address *address)
{
    struct address any_port = *address;
    if (address->any.sa_family == AF_INET)
        any_port.v4.sin_port = 0;
    else
        any_port.v6.sin6_port = 0;
    int probe = socket(address->any.sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (probe < 0)
        return false;
    bool bound = !bind(probe, &any_port.any, any_port.length);
    int cause = errno;
    close(probe);
    errno = cause;
    return bound;
}

bool address_explain(const struct address *address, const char *flag, struct buffer *error)
{
    int cause = errno;
    char text[ADDRESS_TEXT_MAX];
    const char *hint = cause == EADDRINUSE ? "stop what uses it, or " : "";
    if (cause == EADDRNOTAVAIL || cause == EAFNOSUPPORT)
        hint = address->any.sa_family == AF_INET6
                   ? "IPv6 is off or no interface has this address, so "
                   : "no interface has this address, so ";
    return FAIL(error, "cannot listen on %s: %s; %schoose another with %s",
                address_text(address, text), strerror(cause), hint, flag);
}
