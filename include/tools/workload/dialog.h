/* Requests whose answers are waited for, one at a time: logging in, and the like. */
#pragma once

#include "tools/workload/transport.h"

/* Each wait ends in a fault after `timeout` seconds. */
bool dialog_send(struct transport *transport, const void *bytes, size_t length, double timeout,
                 struct fault *fault);

/* Reads one line and not a byte more, and gives it without its end. A long one is cut. */
bool dialog_read_line(struct transport *transport, char *line, size_t room, double timeout,
                      struct fault *fault);

/* Logs in if the options name a user, by SASL PLAIN if the connection is to be binary. A server
 * that asks for no password is sent none in the text protocol, where it would be stored. */
bool dialog_log_in(struct transport *transport, const struct server_options *options, bool binary,
                   struct fault *fault);
