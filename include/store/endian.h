/* Numbers in stored formats are little-endian and need not be aligned. Each call here reads or
 * writes one, and moves the cursor past it. */
#pragma once

#include <endian.h>
#include <stdint.h>
#include <string.h>

#include "base/compiler.h"

static ALWAYS_INLINE void store_put(char **cursor, uint64_t number, size_t bytes)
{
    number = htole64(number);
    memcpy(*cursor, &number, bytes);
    *cursor += bytes;
}

static ALWAYS_INLINE uint64_t store_get(const char **cursor, size_t bytes)
{
    uint64_t number = 0;
    memcpy(&number, *cursor, bytes);
    *cursor += bytes;
    return le64toh(number);
}
