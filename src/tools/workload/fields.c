#include "tools/workload/fields.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "base/number.h"

static const char *skip_blanks(const char *at, const char *end, char delimiter)
{
    while (at < end && (*at == ' ' || (*at == '\t' && delimiter != '\t')))
        at++;
    return at;
}

static const char *find_delimiter(const char *at, const char *end, char delimiter)
{
    if (delimiter == FIELDS_WHOLE_LINE)
        return end;
    while (at < end && *at != delimiter && !(delimiter == ' ' && *at == '\t'))
        at++;
    return at;
}

const char *fields_split(struct span line, char delimiter, struct fields *fields)
{
    /* A tab at either end may delimit an empty cell. */
    if (delimiter != '\t')
        line = text_trim(line);
    else if (line.length >= 3 && !memcmp(line.bytes, "\xef\xbb\xbf", 3))
        line = (struct span){line.bytes + 3, line.length - 3};

    const char *at = line.bytes, *end = at + line.length;
    fields->count = fields->used = 0;
    for (;; at++) {
        if (fields->count == FIELDS_MAX)
            return "too many columns";
        at = skip_blanks(at, end, delimiter);
        struct span cell = {at, 0};
        bool quoted = at < end && *at == '"';
        if (quoted) {
            const char *close = ++at;
            while (close < end && (*close != '"' || (close + 1 < end && close[1] == '"')))
                close += *close == '"' ? 2 : 1;
            if (close == end)
                return "a quote is not closed (a cell cannot span lines)";
            cell = (struct span){at, (size_t)(close - at)};
            at = find_delimiter(++close, end, delimiter);
            if (text_trim((struct span){close, (size_t)(at - close)}).length)
                return "text follows a closing quote";
        } else {
            at = find_delimiter(at, end, delimiter);
            cell.length = (size_t)(at - cell.bytes);
        }
        cell = text_trim(cell);
        fields->quoted[fields->count] = quoted;
        fields->cells[fields->count++] = cell;
        if (cell.length)
            fields->used = fields->count;
        if (at == end)
            return NULL;
    }
}

static size_t count_digits(struct span cell)
{
    size_t digits = 0;
    while (digits < cell.length && cell.bytes[digits] >= '0' && cell.bytes[digits] <= '9')
        digits++;
    return digits;
}

/* As R, Java and spreadsheets write round and small numbers: 1e+05, 5e-05, 1.7E9. With neither a
 * sign nor a point it could be a key in hexadecimal. */
static bool parse_scientific(struct span cell, double *value)
{
    char text[32] = "", *end;
    if (cell.length >= sizeof text || !count_digits(cell))
        return false;
    memcpy(text, cell.bytes, cell.length);
    const char *mark = strpbrk(text, "eE");
    if (!mark || (mark[1] != '+' && mark[1] != '-' && !strchr(text, '.')))
        return false;
    *value = strtod(text, &end);
    return !*end && *value < 1e19;
}

bool fields_is_number(struct span cell)
{
    double value;
    bool digit = false;
    for (size_t at = 0; at < cell.length; at++) {
        if (isdigit((unsigned char)cell.bytes[at]))
            digit = true;
        else if (!strchr("+-.,", cell.bytes[at]))
            return parse_scientific(cell, &value);
    }
    return digit;
}

bool fields_has_number(const struct fields *fields)
{
    for (size_t at = 0; at < fields->used; at++)
        if (fields_is_number(fields->cells[at]))
            return true;
    return false;
}

static bool is_decimal_mark(char byte)
{
    return byte == '.' || byte == ',';
}

bool fields_parse_whole(struct span cell, uint32_t *value)
{
    size_t digits = count_digits(cell);
    uint64_t whole;
    if (!number_parse(cell.bytes, digits, &whole) || whole > UINT32_MAX)
        return false;
    *value = (uint32_t)whole;
    if (digits == cell.length)
        return true;
    double scientific;
    if (parse_scientific(cell, &scientific)) {
        *value = (uint32_t)MIN_OF(scientific, UINT32_MAX);
        return *value == scientific;
    }
    size_t decimals = cell.length - digits - 1;
    uint64_t fraction;
    return is_decimal_mark(cell.bytes[digits]) && decimals != 3 &&
           number_parse(cell.bytes + digits + 1, decimals, &fraction) && fraction == 0;
}

/* Reads a decimal mark and digits, if they are there, and moves past them. */
static double take_fraction(struct span *rest)
{
    if (!rest->length || !is_decimal_mark(rest->bytes[0]))
        return 0;
    struct span decimals = {rest->bytes + 1, rest->length - 1};
    size_t digits = count_digits(decimals);
    *rest = (struct span){decimals.bytes + digits, decimals.length - digits};
    double fraction = 0;
    while (digits--)
        fraction = (fraction + (decimals.bytes[digits] - '0')) / 10;
    return fraction;
}

static bool parse_date(struct span cell, double *seconds)
{
    char text[64] = "";
    if (cell.length >= sizeof text)
        return false;
    memcpy(text, cell.bytes, cell.length);
    struct tm date = {0};
    const char *at = strptime(text, "%Y-%m-%d", &date);
    if (!at || (*at != 'T' && *at != ' ') || !(at = strptime(at + 1, "%H:%M:%S", &date)))
        return false;
    struct span rest = {at, strlen(at)};
    double fraction = take_fraction(&rest);
    if (rest.length && (!(at = strptime(rest.bytes, " %z", &date)) || *at))
        return false;
    long zone = date.tm_gmtoff;
    *seconds = (double)(timegm(&date) - zone) + fraction;
    return true;
}

bool fields_parse_time(struct span cell, double units, double *seconds)
{
    size_t digits = count_digits(cell);
    uint64_t whole;
    if (!number_parse(cell.bytes, digits, &whole))
        return false;
    struct span rest = {cell.bytes + digits, cell.length - digits};
    *seconds = (double)whole + take_fraction(&rest);
    if (rest.length && !parse_scientific(cell, seconds))
        return parse_date(cell, seconds);
    *seconds /= units;
    /* As seconds this would be past the year 5000, so it counts something smaller. */
    while (*seconds > 1e11)
        *seconds /= 1000;
    return true;
}

bool fields_parse_unix_time(struct span cell, double *seconds)
{
    return fields_parse_time(cell, 1, seconds) && *seconds >= FIELDS_UNIX_2001;
}

static bool is_ignored_in_names(char byte)
{
    return byte == ' ' || ispunct((unsigned char)byte);
}

static bool is_same_name(struct span one, struct span other)
{
    for (size_t here = 0, there = 0;; here++, there++) {
        while (here < one.length && is_ignored_in_names(one.bytes[here]))
            here++;
        while (there < other.length && is_ignored_in_names(other.bytes[there]))
            there++;
        if (here == one.length || there == other.length)
            return here == one.length && there == other.length;
        if (tolower((unsigned char)one.bytes[here]) != tolower((unsigned char)other.bytes[there]))
            return false;
    }
}

int fields_match(struct span cell, const char *names)
{
    for (int place = 0; cell.length; place++) {
        size_t length = strcspn(names, "|");
        if (is_same_name(cell, (struct span){names, length}))
            return place;
        if (!names[length])
            break;
        names += length + 1;
    }
    return -1;
}
