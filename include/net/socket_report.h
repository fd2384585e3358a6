/* One socket's lines in `stats conns` and in `watch connevents`. */
#pragma once

#include "observe/report.h"
#include "observe/watch.h"

/* The socket must stay open during the call. `state` is memcached's name for what it is doing. */
void socket_report(struct report *report, int socket, const char *state, unsigned idle_seconds);

/* Tells the clients of `watch connevents`, if there are any. The socket must still be open. */
void socket_report_event(struct watch *watch, int socket, enum watch_connection_event what);
