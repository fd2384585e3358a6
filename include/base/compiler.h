#pragma once

#include <stdatomic.h>

enum {
    CACHE_LINE = 64
};

#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define MIN_OF(a, b) ((a) < (b) ? (a) : (b))
#define MAX_OF(a, b) ((a) > (b) ? (a) : (b))
#define PRINTF_LIKE(at) __attribute__((format(printf, at, (at) + 1)))
#define ALWAYS_INLINE inline __attribute__((always_inline))

/* For values that order nothing else: statistics, hints, and data that a lock or version guards. */
#define load_relaxed(object) atomic_load_explicit(object, memory_order_relaxed)
#define store_relaxed(object, value) atomic_store_explicit(object, value, memory_order_relaxed)

/* Adds to an atomic that has one writer at a time, without a locked instruction. */
#define add_relaxed(object, amount) store_relaxed(object, load_relaxed(object) + (amount))
