#pragma once

#include <stdatomic.h>
#include <stdint.h>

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

/* Raises `*maximum` to `value` if it is lower. Several threads may do so at once. */
static inline void raise_relaxed(_Atomic uint64_t *maximum, uint64_t value)
{
    uint64_t seen = load_relaxed(maximum);
    while (seen < value && !atomic_compare_exchange_weak_explicit(
                               maximum, &seen, value, memory_order_relaxed, memory_order_relaxed))
        continue;
}

/* `condition ? one : other` without a branch. Where the condition is random, a store through it,
 * with a local variable for `other`, costs far less than a store that is branched around. */
static ALWAYS_INLINE void *choose_address(_Bool condition, void *one, void *other)
{
    uintptr_t mask = -(uintptr_t)condition;
    __asm__("" : "+r"(mask)); /* hides from the compiler that it could branch */
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    return (void *)((uintptr_t)other ^ (((uintptr_t)one ^ (uintptr_t)other) & mask));
}

#if defined(__has_feature)
#define HAS_FEATURE(name) __has_feature(name)
#else
#define HAS_FEATURE(name) 0
#endif
#if defined(__SANITIZE_ADDRESS__) || HAS_FEATURE(address_sanitizer)
#define UNDER_ASAN 1
#endif
#if defined(__SANITIZE_THREAD__) || HAS_FEATURE(thread_sanitizer)
#define UNDER_TSAN 1
#endif

/* ThreadSanitizer does not model fences, so its builds have none. That causes no false reports: our
 * fences order only reads that race on purpose, which it is told to skip. */
#ifdef UNDER_TSAN
#define memory_fence(order) atomic_signal_fence(order)
#else
#define memory_fence(order) atomic_thread_fence(order)
#endif
