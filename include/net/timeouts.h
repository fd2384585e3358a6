/* Time limits on connections, and the return of unused buffers to the system. A worker checks all
 * its connections once a second while any of them is under a limit, and otherwise never. */
#pragma once

#include "net/worker.h"

/* Returns the nanoseconds between two checks, or 0 while none is needed. */
int64_t timeouts_period(const struct worker *worker);
/* May close connections. */
void timeouts_check(struct worker *worker);
