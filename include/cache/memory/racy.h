/* Reads that may race with a writer, or touch a free chunk, on purpose. What they return is a
 * guess until a shard's version or lock confirms it. The sanitizers skip these functions, the
 * bucket reads in cache/table/bucket.h, the write by which region_populate() faults memory in, and
 * nothing else in the cache. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "base/compiler.h"

#if defined(UNDER_ASAN) || defined(UNDER_TSAN)
#define RACY __attribute__((no_sanitize("address", "thread"), noinline, unused))
#else
#define RACY ALWAYS_INLINE
#endif

/* Volatile, so that a value that has been bounded is never read a second time. */
typedef const volatile uint64_t racy_u64 __attribute__((aligned(1)));
typedef const volatile uint32_t racy_u32 __attribute__((aligned(1)));

static RACY uint64_t racy_load64(const void *from)
{
    return *(racy_u64 *)from;
}

static RACY uint32_t racy_load32(const void *from)
{
    return *(racy_u32 *)from;
}

static RACY uint8_t racy_load8(const void *from)
{
    return *(const volatile uint8_t *)from;
}

static inline void racy_copy(char *to, const char *from, size_t length)
{
#if defined(UNDER_ASAN) || defined(UNDER_TSAN)
    size_t at = 0;
    for (; at + 8 <= length; at += 8)
        memcpy(to + at, &(uint64_t){racy_load64(from + at)}, 8);
    for (; at < length; at++)
        to[at] = (char)racy_load8(from + at);
#else
    memcpy(to, from, length);
#endif
}

static ALWAYS_INLINE uint64_t racy_word_difference(const char *stable, const char *racy)
{
    uint64_t word;
    memcpy(&word, stable, sizeof word);
    return word ^ racy_load64(racy);
}

static ALWAYS_INLINE bool racy_equal(const char *stable, const char *racy, size_t length)
{
    uint64_t difference = 0;
    if (length < 8) {
        for (size_t at = 0; at < length; at++)
            difference |= (uint8_t)stable[at] ^ racy_load8(racy + at);
        return !difference;
    }
    size_t last = length - 8;
    for (size_t at = 0; at < last; at += 8)
        difference |= racy_word_difference(stable + at, racy + at);
    return !(difference | racy_word_difference(stable + last, racy + last));
}
