#pragma once

#include "base/buffer.h"

/* Appends a message to the buffer `error`, and evaluates to false: `return FAIL(error, ...)`. */
#define FAIL(error, ...) (buffer_printf(error, __VA_ARGS__), false)

/* The message as a C string, which lasts until the buffer changes. */
static inline const char *failure_text(struct buffer *error)
{
    char *end = buffer_reserve(error, 1);
    if (!end || error->failed)
        return "out of memory";
    *end = '\0';
    return error->bytes;
}
