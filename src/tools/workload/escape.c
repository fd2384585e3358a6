#include "tools/workload/escape.h"

#include <stdint.h>

enum {
    REPLACEMENT = 0xfffd
};

/* Decodes one character and moves past it, or past one byte that starts none. */
static uint32_t next_character(const char **text)
{
    static const uint32_t least[] = {0, 0x80, 0x800, 0x10000};
    const unsigned char *bytes = (const unsigned char *)(*text)++;
    if (bytes[0] < 0x80)
        return bytes[0];
    if (bytes[0] < 0xc0 || bytes[0] >= 0xf8)
        return REPLACEMENT;
    unsigned more = 1 + (bytes[0] >= 0xe0) + (bytes[0] >= 0xf0);
    uint32_t character = bytes[0] & 0x3fu >> more;
    for (unsigned at = 1; at <= more; at++) {
        if ((bytes[at] & 0xc0) != 0x80)
            return REPLACEMENT;
        character = character << 6 | (bytes[at] & 0x3f);
    }
    if (character < least[more] || character > 0x10ffff || (character & ~0x7ffu) == 0xd800)
        return REPLACEMENT;
    *text += more;
    return character;
}

void escape_xml(FILE *out, const char *text)
{
    while (*text) {
        uint32_t character = next_character(&text);
        if (character < ' ' || character == 0xfffe || character == 0xffff)
            character = REPLACEMENT;
        if (character > '~' || character == '<' || character == '>' || character == '&' ||
            character == '"')
            fprintf(out, "&#%u;", character);
        else
            fputc((int)character, out);
    }
}

void escape_json(FILE *out, const char *text)
{
    if (!text) {
        fputs("null", out);
        return;
    }
    fputc('"', out);
    while (*text) {
        const char *start = text;
        uint32_t character = next_character(&text);
        if (character < ' ' || character == '"' || character == '\\' || character == REPLACEMENT)
            fprintf(out, "\\u%04x", character);
        else
            fwrite(start, 1, (size_t)(text - start), out);
    }
    fputc('"', out);
}
