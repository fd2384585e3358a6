/* Turns results into bytes. Each function writes into room that the caller has reserved, and
 * returns the end of what it wrote. A request points into its input, so that must not have
 * moved. */
#pragma once

#include <assert.h>
#include <string.h>

#include "base/compiler.h"
#include "base/number.h"
#include "protocol/reply_binary.h"
#include "protocol/reply_meta.h"
#include "protocol/reply_text.h"
#include "protocol/request.h"

enum {
    REPLY_ROOM = 640 /* for any reply, apart from an item's value */
};

#define REPLY_PUT(out, literal)                                                                    \
    (memcpy(out, literal, sizeof(literal) - 1), (out) + sizeof(literal) - 1)

/* Copies a key. Keys are short, so a call of memcpy() would cost more than the copy. The last
 * fixed-size move overlaps the one before, so that no byte beyond the key is read or written. */
static ALWAYS_INLINE char *reply_put_key(char *out, const char *key, size_t length)
{
    assert(length <= REQUEST_KEY_MAX);
    if (length >= 16) {
        memcpy(out, key, 16);
        for (size_t at = 16; at + 16 < length; at += 16)
            memcpy(out + at, key + at, 16);
        memcpy(out + length - 16, key + length - 16, 16);
    } else if (length >= 8) {
        memcpy(out, key, 8);
        memcpy(out + length - 8, key + length - 8, 8);
    } else if (length >= 4) {
        memcpy(out, key, 4);
        memcpy(out + length - 4, key + length - 4, 4);
    } else if (length) {
        out[0] = key[0];
        out[length / 2] = key[length / 2];
        out[length - 1] = key[length - 1];
    }
    return out + length;
}

/* As number_format(), without a loop for short numbers. Branches decide the length, so that the
 * processor can go on behind the number before it has the digits. */
static ALWAYS_INLINE char *reply_put_number(char *out, uint64_t value)
{
    uint32_t small = (uint32_t)value;
    if (value < 10) {
        out[0] = (char)('0' + small);
        return out + 1;
    }
    if (value < 100) {
        out[0] = (char)('0' + small / 10);
        out[1] = (char)('0' + small % 10);
        return out + 2;
    }
    if (value < 1000) {
        out[0] = (char)('0' + small / 100);
        out[1] = (char)('0' + small / 10 % 10);
        out[2] = (char)('0' + small % 10);
        return out + 3;
    }
    return number_format(out, value);
}

/* What a text retrieval puts before a value. */
static ALWAYS_INLINE char *reply_text_hit(char *out, const struct request *request, uint32_t flags,
                                          uint32_t length, uint64_t cas)
{
    out = reply_put_key(REPLY_PUT(out, "VALUE "), request->key, request->key_length);
    *out = ' ';
    out = reply_put_number(out + 1, flags);
    *out = ' ';
    out = reply_put_number(out + 1, length);
    if (request->options & OPTION_WITH_CAS) {
        *out = ' ';
        out = reply_put_number(out + 1, cas);
    }
    return REPLY_PUT(out, "\r\n");
}

/* What follows a key of a text retrieval, hit or miss. */
static ALWAYS_INLINE char *reply_text_key_done(char *out, const struct request *request)
{
    return request->options & OPTION_LIST_OPEN ? out : REPLY_PUT(out, "END\r\n");
}

/* Writes the whole reply, which may be empty. For a hit of a get with OPTION_WITH_VALUE it writes
 * only what precedes the value: the caller adds the value, and then calls reply_after_value(). */
static inline char *reply_format(char *out, const struct request *request,
                                 const struct result *result)
{
    if (request->dialect == DIALECT_TEXT)
        return reply_text(out, request, result);
    return request->dialect == DIALECT_META ? reply_meta(out, request, result)
                                            : reply_binary(out, request, result);
}

static ALWAYS_INLINE char *reply_after_value(char *out, const struct request *request,
                                             enum dialect dialect)
{
    if (dialect == DIALECT_BINARY)
        return out;
    out = REPLY_PUT(out, "\r\n");
    return dialect == DIALECT_TEXT ? reply_text_key_done(out, request) : out;
}
