/* Seeded yields between the atomic steps of concurrent code, so that tests on few cores meet the
 * interleavings of many. Compiled in by --enable-race-points; otherwise race_point() is nothing. */
#pragma once

#include <stdint.h>

/* From now on about one in `one_in` race points of the calling thread yields; 0 turns it off. */
void race_seed(uint64_t seed, unsigned one_in);
void race_maybe_yield(void);

#ifdef NBQ_RACE_POINTS
#define race_point() race_maybe_yield()
#else
#define race_point() ((void)0)
#endif
