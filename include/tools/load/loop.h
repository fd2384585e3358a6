/* The event loop that takes a worker through one phase. */
#pragma once

#include "tools/load/worker.h"

/* A thread's main function. `context` is a struct worker from worker_open(). */
void *loop_run(void *context);
