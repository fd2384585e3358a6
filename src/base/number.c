#include "base/number.h"

#include <ctype.h>
#include <string.h>

bool number_parse(const char *text, size_t length, uint64_t *value)
{
    uint64_t sum = 0;
    for (size_t at = 0; at < length; at++) {
        unsigned digit = (unsigned)(text[at] - '0');
        if (digit > 9 || __builtin_mul_overflow(sum, 10, &sum) ||
            __builtin_add_overflow(sum, digit, &sum))
            return false;
    }
    *value = sum;
    return length > 0;
}

static bool is_space(char byte)
{
    return byte == ' ' || (byte >= '\t' && byte <= '\r');
}

bool number_parse_lenient(const char *text, size_t length, uint64_t *value)
{
    const char *end = text + length;
    while (text < end && is_space(*text))
        text++;
    bool negative = text < end && *text == '-';
    if (negative || (text < end && *text == '+'))
        text++;
    const char *stop = text;
    while (stop < end && *stop && !is_space(*stop))
        stop++;
    if (!number_parse(text, (size_t)(stop - text), value))
        return false;
    if (negative)
        *value = -*value;
    return !negative || *value <= INT64_MAX;
}

bool number_parse_size(const char *text, uint64_t unit, uint64_t *bytes)
{
    static const char suffixes[] = "kmgt";
    size_t digits = strspn(text, "0123456789");
    const char *rest = text + digits;
    const char *suffix = *rest ? strchr(suffixes, tolower((unsigned char)*rest)) : NULL;
    if (suffix) {
        unit = UINT64_C(1) << (10 * (suffix - suffixes + 1));
        rest += tolower((unsigned char)rest[1]) == 'b' ? 2 : 1;
    }
    uint64_t count;
    return !*rest && number_parse(text, digits, &count) &&
           !__builtin_mul_overflow(count, unit, bytes);
}
