/* A worker's thread and its event loop. */
#pragma once

#include "net/worker.h"

/* Returns once the thread is ready to serve. On failure it logs the cause and returns NULL. */
struct worker *loop_start(struct workers *workers, unsigned index);
/* Asks the thread to end. The caller joins it. */
void loop_stop(struct worker *worker);
/* Closes the worker's connections and frees it. A running worker may wake any other or hand it a
 * connection, so stop all of them before destroying one. */
void loop_destroy(struct worker *worker);
