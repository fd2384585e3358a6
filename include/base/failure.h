#pragma once

#include "base/buffer.h"

/* Appends a cause to an error's line, and is false: `return FAIL(error, "...", ...)`. */
#define FAIL(error, ...) (buffer_printf(error, __VA_ARGS__), false)

/* The line as a string. */
static inline const char *failure_text(struct buffer *error)
{
    char *end = buffer_reserve(error, 1);
    if (!end || error->failed)
        return "out of memory";
    *end = '\0';
    return error->bytes;
}
