#include "net/socket_report.h"

#include <arpa/inet.h>
#include <stdio.h>

#include "net/address.h"

static void report_address(struct report *report, const char *name, const struct address *address)
{
    char text[ADDRESS_TEXT_MAX], value[ADDRESS_TEXT_MAX + 8];
    int family = address->any.sa_family;
    const char *scheme = family == AF_UNIX ? "unix" : family == AF_INET6 ? "tcp6" : "tcp";
    snprintf(value, sizeof value, "%s:%s", scheme, address_text(address, text));
    report_text(report, name, value);
}

void socket_report(struct report *report, int socket, const char *state, unsigned idle_seconds)
{
    struct address local, peer;
    if (!address_of_socket(socket, &local))
        return;
    bool connected = address_of_peer(socket, &peer);
    report_section(report, "", socket);
    report_address(report, "addr", connected && local.any.sa_family != AF_UNIX ? &peer : &local);
    if (connected)
        report_address(report, "listen_addr", &local);
    report_text(report, "state", state);
    report_number(report, "secs_since_last_cmd", idle_seconds);
}

void socket_report_event(struct watch *watch, int socket, enum watch_connection_event what)
{
    struct address address;
    if (!(watch_kinds(watch) & WATCH_CONNECTIONS) || !address_of_socket(socket, &address))
        return;
    int family = address.any.sa_family;
    if (family == AF_UNIX) {
        watch_log_connection(watch, socket, what, NULL, 0);
        return;
    }
    /* Unlike getpeername(), this still knows a peer that has reset the connection. It wants the
     * exact length, which is that of the local address. */
    char host[INET6_ADDRSTRLEN] = "unknown";
    bool known = !getsockopt(socket, SOL_SOCKET, SO_PEERNAME, &address.any, &address.length);
    const void *number = family == AF_INET ? (void *)&address.v4.sin_addr : &address.v6.sin6_addr;
    if (known)
        inet_ntop(family, number, host, sizeof host);
    watch_log_connection(watch, socket, what, host, known ? (uint16_t)address_port(&address) : 0);
}
