#include "base/clock.h"

#include <assert.h>
#include <time.h>

#include "base/compiler.h"

static int64_t read_nanos(clockid_t source)
{
    struct timespec now;
    clock_gettime(source, &now);
    return now.tv_sec * NANOS_PER_SECOND + now.tv_nsec;
}

void clock_init(struct clock *clock, bool frozen)
{
    clock->origin = read_nanos(CLOCK_MONOTONIC_COARSE);
    clock->frozen = frozen;
    atomic_init(&clock->advanced, 0);
}

void clock_advance(struct clock *clock, int64_t nanos)
{
    assert(nanos >= 0);
    atomic_fetch_add(&clock->advanced, nanos);
}

int64_t clock_elapsed(const struct clock *clock)
{
    int64_t running = clock->frozen ? 0 : read_nanos(CLOCK_MONOTONIC_COARSE) - clock->origin;
    return running + load_relaxed(&clock->advanced);
}

int64_t clock_unix(const struct clock *clock)
{
    return (read_nanos(CLOCK_REALTIME) + load_relaxed(&clock->advanced)) / NANOS_PER_SECOND;
}

int64_t clock_precise(void)
{
    return read_nanos(CLOCK_MONOTONIC);
}
