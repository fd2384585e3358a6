#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    NUMBER_DIGITS_MAX = 20
};

/* Decimal digits and nothing else. False if there are none or they overflow. */
bool number_parse(const char *text, size_t length, uint64_t *value);

/* A number as memcached reads one in a command or a counter: white space, an optional sign, digits,
 * and then the end, a NUL or white space with anything behind it. */
bool number_parse_lenient(const char *text, size_t length, uint64_t *value);

/* Digits with an optional k, m, g or t (powers of 1,024, any case, "b" may follow). Without a
 * suffix the digits count `unit` bytes each. */
bool number_parse_size(const char *text, uint64_t unit, uint64_t *bytes);

/* Writes at most NUMBER_DIGITS_MAX digits and no NUL; returns their end. */
static inline char *number_format(char *out, uint64_t value)
{
    size_t digits = 1;
    for (uint64_t bound = 10; digits < NUMBER_DIGITS_MAX && value >= bound; bound *= 10)
        digits++;
    for (size_t at = digits; at--; value /= 10)
        out[at] = (char)('0' + value % 10);
    return out + digits;
}
