#include "base/random.h"

#include <sys/random.h>
#include <unistd.h>

#include "base/clock.h"

uint64_t random_seed(void)
{
    uint64_t seed;
    if (getrandom(&seed, sizeof seed, GRND_NONBLOCK) == sizeof seed)
        return seed;
    /* Early in boot the kernel has no entropy yet, and a cache should not wait for it. */
    seed = (uint64_t)clock_precise() ^ (uint64_t)getpid() << 32 ^ (uintptr_t)&seed;
    return random_next(&seed);
}
