/* One socket's lines in `stats conns`. */
#pragma once

#include "observe/report.h"

/* The socket must stay open during the call. `state` is memcached's name for what it is doing. */
void socket_report(struct report *report, int socket, const char *state, unsigned idle_seconds);
