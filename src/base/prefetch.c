#include "base/prefetch.h"

bool prefetch_has_write_hint;

#if defined(__x86_64__)
#include <cpuid.h>

__attribute__((constructor)) static void detect_write_hint(void)
{
    unsigned eax, ebx, ecx, edx;
    prefetch_has_write_hint = __get_cpuid(0x80000001, &eax, &ebx, &ecx, &edx) && ecx & bit_PRFCHW;
}
#endif
