/* Runs more threads than there are cores. The stress tests are built with race points, so these
 * yield between the atomic steps of the code under test. */
#pragma once

#include <stdint.h>

enum {
    THREADS_COUNT = 6
};

/* Calls `step` over and over on each thread, then `finish` once, if given. The number of steps is
 * `steps` times the environment's NBQ_STRESS, 1 by default. */
void threads_run(unsigned steps, void (*step)(unsigned thread, uint64_t *random),
                 void (*finish)(unsigned thread));
