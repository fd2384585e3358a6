/* Connections that wait for something other than their socket; see connection_wait(). */
#pragma once

#include "net/worker.h"

/* Asks each of the worker's waiting connections, in order, whether it can go on. The loop does this
 * after worker_wake(), and every few milliseconds. */
void waiting_review(struct worker *worker);
