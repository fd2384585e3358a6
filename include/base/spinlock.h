/* A lock for critical sections of well under a microsecond. A zeroed struct is unlocked. If the
 * holder is preempted, spinning would only keep it from running, so a waiter soon yields and then
 * sleeps. */
#pragma once

#include <stdbool.h>

#include "base/compiler.h"
#include "base/race.h"

struct spinlock {
    _Atomic unsigned held;
};

/* The slow path of spinlock_lock(): returns with the lock taken. */
void spinlock_wait(struct spinlock *lock);

static inline bool spinlock_try(struct spinlock *lock)
{
    race_point();
    return !atomic_exchange_explicit(&lock->held, 1, memory_order_acquire);
}

/* Whether some thread holds it. The answer may be out of date at once. */
static inline bool spinlock_is_held(const struct spinlock *lock)
{
    return load_relaxed(&lock->held);
}

static inline void spinlock_lock(struct spinlock *lock)
{
    if (unlikely(!spinlock_try(lock)))
        spinlock_wait(lock);
}

static inline void spinlock_unlock(struct spinlock *lock)
{
    race_point();
    atomic_store_explicit(&lock->held, 0, memory_order_release);
}
