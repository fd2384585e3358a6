#pragma once

#include <stdbool.h>

#include "base/compiler.h"

extern bool prefetch_has_write_hint;

/* Asks for a line as its only owner, so that a write need not go to the other cores once more. The
 * compiler's own hint does not do that in a build for every x86-64, since the oldest lack it. */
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
