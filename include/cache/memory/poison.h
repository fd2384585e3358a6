/* Under AddressSanitizer free chunks are poisoned; only the reads of cache/memory/racy.h may touch
 * them.
 */
#pragma once

#include "base/compiler.h"

#ifdef UNDER_ASAN
#include <sanitizer/asan_interface.h>
#define poison(memory, size) __asan_poison_memory_region(memory, size)
#define unpoison(memory, size) __asan_unpoison_memory_region(memory, size)
#else
#define poison(memory, size) ((void)0)
#define unpoison(memory, size) ((void)0)
#endif
