/* Monotonic time that tests and the simulator can advance. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#define NANOS_PER_SECOND INT64_C(1000000000)

struct clock {
    int64_t origin;
    bool frozen; /* moves by clock_advance() alone */
    _Atomic int64_t advanced;
};

void clock_init(struct clock *clock, bool frozen);
void clock_advance(struct clock *clock, int64_t nanos);

/* Nanoseconds since clock_init(), to within a few milliseconds, without a system call. */
int64_t clock_elapsed(const struct clock *clock);

/* Unix time in seconds, plus all that clock_advance() has added. It jumps when the system's clock
 * is set, so nothing may measure a duration by it. */
int64_t clock_unix(const struct clock *clock);

/* The system's precise monotonic clock in nanoseconds, for measurements and time-outs. */
int64_t clock_precise(void);
