#include "base/race.h"

#include <sched.h>

#include "base/random.h"

static _Thread_local uint64_t state;
static _Thread_local unsigned odds;

void race_seed(uint64_t seed, unsigned one_in)
{
    state = seed;
    odds = one_in;
}

void race_maybe_yield(void)
{
    if (odds && random_below(&state, odds) == 0)
        sched_yield();
}
