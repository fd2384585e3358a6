/* The orderly end of a worker's connections: the requests that have been read are answered, and no
 * others are read. */
#pragma once

#include "net/worker.h"

/* Ends the connections that have nothing more to do or to deliver. Returns true if any remain. Call
 * it between two rounds. */
bool drain_connections(struct worker *worker);
