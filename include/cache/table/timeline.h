/* The cache's time, its flushes and its sequence numbers.
 *
 * Sequence numbers only rise, so a flush need not touch any item: it records the next number, and
 * every item with a lower one counts as gone. */
#pragma once

#include "base/spinlock.h"
#include "cache/cache.h"

enum {
    TICK_SHIFT = 6, /* the cache's clock counts 64ths of a second */
    TICKS_PER_SECOND = 1 << TICK_SHIFT,
    TICKS_PER_DAY = 24 * 60 * 60 * TICKS_PER_SECOND,
    IDLE_TICKS_MAX = 365 * TICKS_PER_DAY, /* a longer idle time reads as this; see stamps.h */
    /* A stamp is the low 31 bits of a tick, shifted left by one. A node's last_use is a stamp, with
     * this bit set if the item has been read. It is 0 in a node without an item. */
    USE_FETCHED = 1,
};

struct timeline {
    /* Every operation reads these, and they rarely change. */
    _Atomic uint64_t ticks;
    _Atomic uint64_t flush_sequence; /* items with a lower number are flushed */
    const struct clock *clock;

    _Alignas(CACHE_LINE) _Atomic uint64_t next_sequence;
    /* A flush has taken its number, or is about to, and has not published it. */
    _Atomic bool flushing;

    struct spinlock lock; /* for ticks and flushes */
    bool flush_waiting;
    _Atomic uint64_t horizon;      /* the last tick that the items' stamps are ready for */
    _Atomic cache_time flush_time; /* of the latest flush, done or waiting */
};

/* On a zeroed struct. */
void timeline_init(struct timeline *time, const struct clock *clock);

/* The tick that the clock shows, which may be ahead of timeline_ticks(). */
uint64_t timeline_read_clock(const struct timeline *time);
/* Catches up with the clock, or returns false if that is beyond the horizon. */
bool timeline_tick(struct timeline *time);
/* As cache_flush(). */
void timeline_flush(struct timeline *time, cache_time when);

/* Returns the first of `count` new sequence numbers. No flush falls among them, and every flush
 * below them has been published. */
uint64_t timeline_take_sequences(struct timeline *time, uint64_t count);

static inline uint64_t timeline_ticks(const struct timeline *time)
{
    return load_relaxed(&time->ticks);
}

static inline cache_time timeline_now(const struct timeline *time)
{
    return timeline_ticks(time) >> TICK_SHIFT;
}

static inline uint32_t timeline_stamp(const struct timeline *time)
{
    return timeline_ticks(time) << 1;
}

static inline uint32_t timeline_idle_ticks(const struct timeline *time, uint32_t stamp)
{
    uint32_t idle = (timeline_stamp(time) - (stamp & ~USE_FETCHED)) >> 1;
    /* A thread that saw the next tick before we did leaves a stamp that lies in our future. */
    return idle > INT32_MAX - TICKS_PER_SECOND ? 0 : MIN_OF(idle, IDLE_TICKS_MAX);
}
