#include "protocol/base64.h"

#include <stdint.h>

enum {
    PADDING = 64,
    FOREIGN,
};

char *base64_encode(char *out, const char *bytes, size_t length)
{
    static const char alphabet[] =
        "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/=";
    for (size_t at = 0; at < length; at += 3) {
        uint32_t group = 0;
        for (size_t index = at; index < at + 3; index++)
            group = group << 8 | (index < length ? (uint8_t)bytes[index] : 0);
        for (size_t digit = 0; digit < 4; digit++)
            *out++ = alphabet[at + digit <= length ? group >> (18 - 6 * digit) & 63 : PADDING];
    }
    return out;
}

static unsigned digit_value(char byte)
{
    if (byte >= 'A' && byte <= 'Z')
        return (unsigned)(byte - 'A');
    if (byte >= 'a' && byte <= 'z')
        return (unsigned)(byte - 'a') + 26;
    if (byte >= '0' && byte <= '9')
        return (unsigned)(byte - '0') + 52;
    return byte == '+' ? 62 : byte == '/' ? 63 : byte == '=' ? PADDING : FOREIGN;
}

size_t base64_decode(char *out, const char *text, size_t length)
{
    size_t digits = 0, written = 0, padding = 0;
    uint32_t group = 0;
    for (size_t at = 0; at < length; at++) {
        unsigned value = digit_value(text[at]);
        if (value == FOREIGN)
            continue;
        if (digits++ / 4 * 3 > written)
            continue; /* digits after a padded group are counted, but not decoded */
        padding += value == PADDING;
        group = group << 6 | value % PADDING;
        if (digits % 4)
            continue;
        if (padding > 2)
            return 0;
        for (size_t index = 0; index < 3 - padding; index++)
            out[written++] = (char)(group >> (16 - 8 * index));
    }
    return digits % 4 ? 0 : written;
}
