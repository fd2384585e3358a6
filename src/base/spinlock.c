#include "base/spinlock.h"

#include <sched.h>
#include <time.h>

enum {
    SPINS = 128,
    YIELDS = 64,
    NAP_NANOS = 50000,
};

static void relax_processor(void)
{
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    /* `yield` does nothing on a core with one hardware thread, as nearly all are, so the spins
     * would be over before the holder is done. `isb` takes about as long as x86's `pause`. */
    __asm__ volatile("isb");
#endif
}

void spinlock_wait(struct spinlock *lock)
{
    for (unsigned tries = 0; load_relaxed(&lock->held) || !spinlock_try(lock); tries++) {
        if (tries < SPINS)
            relax_processor();
        else if (tries < SPINS + YIELDS)
            sched_yield();
        else /* A yield never lets a holder of lower priority run; a sleep does. */
            nanosleep(&(struct timespec){.tv_nsec = NAP_NANOS}, NULL);
    }
}
