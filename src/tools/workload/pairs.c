#include "tools/workload/pairs.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "base/number.h"

bool pairs_starts(struct span line, const char *start)
{
    size_t length = strlen(start);
    return line.length >= length && !memcmp(line.bytes, start, length);
}

struct span pairs_find(struct span line, const char *name)
{
    size_t length = strlen(name);
    for (const char *at = line.bytes, *end = at + line.length; at < end;) {
        const char *stop = memchr(at, ' ', (size_t)(end - at));
        size_t size = (size_t)((stop ? stop : end) - at);
        if (size > length && at[length] == '=' && !memcmp(at, name, length))
            return (struct span){at + length + 1, size - length - 1};
        at = stop ? stop + 1 : end;
    }
    return (struct span){NULL, 0};
}

bool pairs_equal(struct span value, const char *text)
{
    return value.length == strlen(text) && pairs_starts(value, text);
}

bool pairs_number(struct span line, const char *name, int64_t *number)
{
    struct span value = pairs_find(line, name);
    bool negative = pairs_starts(value, "-");
    uint64_t magnitude;
    if (!value.bytes ||
        !number_parse(value.bytes + negative, value.length - negative, &magnitude) ||
        magnitude > INT64_MAX)
        return false;
    *number = negative ? -(int64_t)magnitude : (int64_t)magnitude;
    return true;
}

size_t pairs_key(struct span line, char key[PAIRS_KEY_MAX])
{
    struct span text = pairs_find(line, "key");
    size_t length = 0;
    for (size_t at = 0; at < text.length; at++) {
        char byte = text.bytes[at];
        if (byte == '%') {
            if (at + 2 >= text.length || !isxdigit((unsigned char)text.bytes[at + 1]) ||
                !isxdigit((unsigned char)text.bytes[at + 2]))
                return 0;
            const char digits[] = {text.bytes[at + 1], text.bytes[at + 2], '\0'};
            byte = (char)strtoul(digits, NULL, 16);
            at += 2;
        }
        if (length == PAIRS_KEY_MAX)
            return 0;
        key[length++] = byte;
    }
    return length;
}

bool pairs_is_chatter(struct span line)
{
    static const char *const whole[] = {"OK", "END", "EN", "watch", "quit", "^]", "^C"};
    static const char *const starts[] = {
        "watch ",
        "lru_crawler ",
        "stats cachedump ",
        "Trying ",
        "Connected to ",
        "Connection to ",
        "Escape character",
        "Connection closed",
        "telnet>",
        "$ ",
        "# ",
    };
    for (size_t at = 0; at < COUNT_OF(whole); at++)
        if (pairs_equal(line, whole[at]))
            return true;
    for (size_t at = 0; at < COUNT_OF(starts); at++)
        if (pairs_starts(line, starts[at]))
            return true;
    return false;
}
