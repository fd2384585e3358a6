/* A reply's way to the socket. Its first part goes out with the turn's batch; the rest follows
 * directly, and what the socket does not take waits on the connection. */
#pragma once

#include "net/connection.h"

/* Returns true if it has filled in a transfer for the batch. */
bool send_begin(struct connection *connection, struct reply *reply, struct transfer *transfer);

/* Takes over the reply. `transfer` is the finished one, or NULL. May close the connection. */
void send_end(struct connection *connection, struct reply *reply, const struct transfer *transfer);

/* The socket of a SENDING connection has room again. May close the connection. */
void send_unsent(struct connection *connection);

void send_drop_unsent(struct connection *connection);
