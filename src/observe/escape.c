#include "observe/escape.h"

#include <ctype.h>

static void append_byte(struct buffer *text, unsigned char byte, bool plain)
{
    static const char digits[] = "0123456789ABCDEF";
    char escaped[] = {'%', digits[byte >> 4], digits[byte & 15]};
    if (plain)
        buffer_append(text, &byte, 1);
    else
        buffer_append(text, escaped, sizeof escaped);
}

void escape_uri(struct buffer *text, const char *bytes, size_t length)
{
    for (size_t at = 0; at < length; at++) {
        unsigned char byte = (unsigned char)bytes[at];
        append_byte(text, byte, isalnum(byte) || (byte && strchr("-._~", byte)));
    }
}

void escape_controls(struct buffer *text, const char *bytes, size_t length, bool allow_spaces)
{
    for (size_t at = 0; at < length; at++) {
        unsigned char byte = (unsigned char)bytes[at];
        append_byte(text, byte, byte == ' ' ? allow_spaces : !iscntrl(byte));
    }
}

void escape_readable(struct buffer *text, const char *bytes, size_t length)
{
    for (size_t at = 0; at < length; at++) {
        unsigned char byte = (unsigned char)bytes[at];
        append_byte(text, byte, byte > ' ' && byte <= '~' && !strchr("%\"'\\<>&", byte));
    }
}
