/* XXH3-64 with seed 0, for kilobytes at a time. */
#pragma once

#include "base/hash.h"

/* Only GCC can raise the instruction set for a file that includes the library. */
#if defined(__x86_64__) && !defined(__clang__)
#define STORE_CHECKSUM_AVX2
#endif

/* The same result in half the time. The processor must have AVX2. */
uint64_t store_checksum_avx2(const void *bytes, size_t length);

static inline uint64_t store_checksum(const void *bytes, size_t length)
{
#ifdef STORE_CHECKSUM_AVX2
    if (__builtin_cpu_supports("avx2"))
        return store_checksum_avx2(bytes, length);
#endif
    return hash_bytes(bytes, length, 0);
}
