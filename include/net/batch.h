/* Serves connections in batches: all their reads, one run of the executor, then all their writes.
 */
#pragma once

#include "net/worker.h"

/* The work of one round: serves each ready connection once, and then some of the deferred ones. */
void batch_serve_ready(struct worker *worker);
