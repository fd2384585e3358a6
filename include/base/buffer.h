/* A growing array of bytes. A zeroed struct is empty. When memory runs out, the write is dropped
 * and `failed` is set and stays set, so a caller may write many pieces and check it once, at the
 * end. */
#pragma once

#include <assert.h>
#include <stdbool.h>
#include <stddef.h>
#include <string.h>

#include "base/compiler.h"

struct buffer {
    char *bytes;
    size_t length;
    size_t capacity;
    bool failed;
};

/* The slow path of buffer_reserve(). */
char *buffer_grow(struct buffer *buffer, size_t room);

/* Returns the end of the bytes, with `room` (not 0) writable bytes behind it, or NULL. The caller
 * adds what it wrote to `length`. */
static inline char *buffer_reserve(struct buffer *buffer, size_t room)
{
    assert(room > 0 && buffer->length <= buffer->capacity);
    if (likely(buffer->capacity - buffer->length >= room))
        return buffer->bytes + buffer->length;
    return buffer_grow(buffer, room);
}

static inline void buffer_append(struct buffer *buffer, const void *bytes, size_t length)
{
    char *end = length ? buffer_reserve(buffer, length) : NULL;
    if (likely(end)) {
        memcpy(end, bytes, length);
        buffer->length += length;
    }
}

static inline void buffer_append_text(struct buffer *buffer, const char *text)
{
    buffer_append(buffer, text, strlen(text));
}

void buffer_printf(struct buffer *buffer, const char *format, ...) PRINTF_LIKE(2);

/* Leaves the buffer empty and usable. */
void buffer_free(struct buffer *buffer);
