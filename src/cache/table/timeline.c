#include "cache/table/timeline.h"

#include <assert.h>

enum {
    FIRST_TICK = (CACHE_PAST + 1) * TICKS_PER_SECOND,
};

void timeline_init(struct timeline *time, const struct clock *clock)
{
    time->clock = clock;
    store_relaxed(&time->next_sequence, 1);
    store_relaxed(&time->ticks, timeline_read_clock(time));
}

uint64_t timeline_read_clock(const struct timeline *time)
{
    return FIRST_TICK + clock_elapsed(time->clock) / (NANOS_PER_SECOND >> TICK_SHIFT);
}

/* Every number given out so far is below the new flush_sequence, also those that still wait unused
 * in a shard's block. */
static void flush_now(struct timeline *time)
{
    assert(spinlock_is_held(&time->lock));
    time->flush_waiting = false;
    atomic_store(&time->flushing, true);
    uint64_t sequence = atomic_fetch_add(&time->next_sequence, 1) + 1;
    race_point();
    atomic_store(&time->flush_sequence, sequence);
    atomic_store(&time->flushing, false);
}

/* A thread must not see the time of a delayed flush while the items are still there. So the flush
 * is done before the time is published, with release, and the time is read with acquire. */
bool timeline_tick(struct timeline *time)
{
    uint64_t ticks = timeline_read_clock(time);
    if (likely(ticks <= atomic_load_explicit(&time->ticks, memory_order_acquire)))
        return true;
    if (unlikely(ticks > load_relaxed(&time->horizon)))
        return false;
    spinlock_lock(&time->lock);
    if (time->flush_waiting && ticks >> TICK_SHIFT >= load_relaxed(&time->flush_time))
        flush_now(time);
    race_point();
    if (ticks > timeline_ticks(time))
        atomic_store_explicit(&time->ticks, ticks, memory_order_release);
    spinlock_unlock(&time->lock);
    return true;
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

/* A flush takes its number and publishes it in two steps. Numbers that are taken in between lie
 * above a flush that no one can see yet, so an item stored with one would outlive it. All accesses
 * are sequentially consistent: if the flush took its number first, we see `flushing`, or else its
 * end. */
uint64_t timeline_take_sequences(struct timeline *time, uint64_t count)
{
    uint64_t first = atomic_fetch_add(&time->next_sequence, count);
    race_point();
    if (atomic_load(&time->flushing)) {
        spinlock_lock(&time->lock);
        spinlock_unlock(&time->lock);
    }
    return first;
}
