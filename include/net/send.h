/* Writes a response to its socket. The first write goes out with those of the whole batch. If the
 * socket takes all of it, further writes follow directly. What the socket does not take is kept
 * with the connection until there is room. */
#pragma once

#include "net/connection.h"

enum {
    SEND_UNSENT_BUDGET = 32 << 20 /* for the copied bytes of all responses that are kept */
};

/* Whether transfers hold so much of the cache's memory that stores may soon find none. */
bool send_pins_crowd_cache(const struct workers *workers);

/* Returns true if it has filled in a transfer for the batch. */
bool send_begin(struct connection *connection, struct response *response,
                struct transfer *transfer);

/* Takes over the response. `transfer` is the finished one from send_begin(), or NULL if there was
 * none. May close the connection, unless it returns true: then all has been sent. */
bool send_end(struct connection *connection, struct response *response,
              const struct transfer *transfer);

/* Call when the socket of a SENDING connection has room again. May close the connection. */
void send_unsent(struct connection *connection);
