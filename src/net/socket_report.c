#include "net/socket_report.h"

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
