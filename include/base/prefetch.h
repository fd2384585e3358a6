#pragma once

#include <stdbool.h>

#include "base/compiler.h"

extern bool prefetch_has_write_hint;

/* Prefetches a cache line for writing, so that the write need not ask the other cores to give it
 * up. __builtin_prefetch() would prefetch only for reading in a build for every x86-64, because the
 * oldest processors lack the instruction. */
static ALWAYS_INLINE void prefetch_for_write(const void *address)
{
#if defined(__x86_64__)
    if (likely(prefetch_has_write_hint)) {
        __asm__ volatile("prefetchw (%0)" : : "r"(address));
        return;
    }
#endif
    __builtin_prefetch(address, 1);
}
