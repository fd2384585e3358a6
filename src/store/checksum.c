/* xxHash chooses its vector code when it is included, so this comes first. */
#if defined(__x86_64__) && !defined(__clang__)
#pragma GCC target("avx2")
#endif

#include "store/checksum.h"

uint64_t store_checksum_avx2(const void *bytes, size_t length)
{
    return hash_bytes(bytes, length, 0);
}
