#include "net/drain.h"

#include "net/connection.h"
#include "net/socket.h"

static bool waits_for_input(const struct connection *connection)
{
    enum connection_state state = load_relaxed(&connection->state);
    if (state == CONNECTION_WAITING)
        return connection->wait_reason == WAIT_UPLOAD || connection->wait_reason == WAIT_LONG_LINE;
    return state == CONNECTION_READING || state == CONNECTION_POLLING;
}

/* A pooled client does not notice that we have finished, and may never close. So a connection
 * lingers only until its replies have been delivered. */
bool drain_connections(struct worker *worker)
{
    for (struct connection *next = LIST_FIRST(&worker->connections); next;) {
        struct connection *connection = next;
        next = LIST_NEXT(connection, in_worker);
        if (waits_for_input(connection))
            connection_finish(connection);
        else if (load_relaxed(&connection->state) == CONNECTION_LINGERING &&
                 !socket_undelivered(connection->socket))
            connection_close(connection, NULL);
    }
    return !LIST_EMPTY(&worker->connections);
}
