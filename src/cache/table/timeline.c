#include "cache/table/timeline.h"

#include <assert.h>

enum {
    FIRST_TICK = (CACHE_PAST + 1) * TICKS_PER_SECOND,
};

void timeline_init(struct timeline *time, const struct clock *clock)
{
    time->clock = clock;
    time->next_cas = 1;
    timeline_tick(time);
}

/* Every CAS number given out so far is below the new flush_cas, also those that still wait unused
 * in a session's block. */
static void flush_now(struct timeline *time)
{
    assert(spinlock_is_held(&time->lock));
    time->flush_waiting = false;
    atomic_store(&time->flush_cas, ++time->next_cas);
}

/* A thread must not see the time of a delayed flush while the items are still there. So the flush
 * is done before the time is published, with release, and the time is read with acquire. */
void timeline_tick(struct timeline *time)
{
    uint64_t ticks = FIRST_TICK + clock_elapsed(time->clock) / (NANOS_PER_SECOND >> TICK_SHIFT);
    if (likely(ticks <= atomic_load_explicit(&time->ticks, memory_order_acquire)))
        return;
    spinlock_lock(&time->lock);
    if (time->flush_waiting && ticks >> TICK_SHIFT >= load_relaxed(&time->flush_time))
        flush_now(time);
    race_point();
    if (ticks > timeline_ticks(time))
        atomic_store_explicit(&time->ticks, ticks, memory_order_release);
    spinlock_unlock(&time->lock);
}

void timeline_flush(struct timeline *time, cache_time when)
{
    spinlock_lock(&time->lock);
    cache_time now = timeline_now(time);
    store_relaxed(&time->flush_time, MAX_OF(when, now));
    time->flush_waiting = true;
    if (when <= now)
        flush_now(time);
    spinlock_unlock(&time->lock);
}

uint64_t timeline_take_cas(struct timeline *time, uint64_t count)
{
    spinlock_lock(&time->lock);
    uint64_t first = time->next_cas;
    time->next_cas += count;
    spinlock_unlock(&time->lock);
    return first;
}
