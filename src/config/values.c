#include "config/values.h"

#include <ctype.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "base/failure.h"
#include "base/number.h"

#define MEMORY_MAX (UINT64_C(1) << 41) /* what the cache can address */

_Static_assert(sizeof(enum protocol_choice) == sizeof(unsigned), "enums are set as unsigned");

static bool parse_switch(const struct option_use *use)
{
    *(bool *)use->field = true;
    return true;
}

static void show_switch(const struct option_row *row, const void *field, struct buffer *text)
{
    const char *word = row->words[*(const bool *)field];
    buffer_append(text, word, strcspn(word, "|"));
}

static bool parse_count(const struct option_use *use)
{
    ++*(unsigned *)use->field;
    return true;
}

static bool parse_constant(const struct option_use *use)
{
    *(unsigned *)use->field = (unsigned)use->row->most;
    return true;
}

static bool parse_number(const struct option_use *use)
{
    uint64_t number;
    if (!number_parse(use->value, strlen(use->value), &number) || number < use->row->least ||
        number > use->row->most)
        return FAIL(use->error, "give a whole number from %" PRIu64 " to %" PRIu64, use->row->least,
                    use->row->most);
    *(unsigned *)use->field = (unsigned)number;
    return true;
}

static void show_number(const struct option_row *row, const void *field, struct buffer *text)
{
    (void)row;
    buffer_printf(text, "%u", *(const unsigned *)field);
}

/* listen() takes -1 for as many as the system allows. */
static bool parse_backlog(const struct option_use *use)
{
    if (strcmp(use->value, "-1") != 0)
        return parse_number(use);
    *(unsigned *)use->field = INT_MAX;
    return true;
}

static bool parse_octal(const struct option_use *use)
{
    unsigned long mode = strtoul(use->value, NULL, 8);
    if (use->value[strspn(use->value, "01234567")] || mode > 07777)
        return FAIL(use->error, "give permissions in octal, such as 770");
    *(unsigned *)use->field = (unsigned)mode & 0777; /* the rest means nothing for a socket */
    return true;
}

static void show_octal(const struct option_row *row, const void *field, struct buffer *text)
{
    (void)row;
    buffer_printf(text, "%o", *(const unsigned *)field);
}

static bool parse_text(const struct option_use *use)
{
    *(const char **)use->field = use->value;
    return true;
}

static void show_text(const struct option_row *row, const void *field, struct buffer *text)
{
    (void)row;
    const char *value = *(const char *const *)field;
    buffer_append_text(text, value ? value : "NULL");
}

/* As in memcached, the rest of a longer value is ignored. */
static bool parse_delimiter(const struct option_use *use)
{
    *(char *)use->field = use->value[0];
    return use->value[0] || FAIL(use->error, "give the character that ends a prefix, such as :");
}

static void show_delimiter(const struct option_row *row, const void *field, struct buffer *text)
{
    (void)row;
    char delimiter = *(const char *)field;
    buffer_printf(text, "%c", delimiter ? delimiter : PREFIX_DELIMITER_DEFAULT);
}

static bool is_among(const char *value, const char *aliases)
{
    for (size_t length;; aliases += length + 1) {
        length = strcspn(aliases, "|");
        if (strlen(value) == length && !strncasecmp(value, aliases, length))
            return true;
        if (!aliases[length])
            return false;
    }
}

static bool choose(const struct option_use *use, unsigned *choice)
{
    for (unsigned at = 0; use->row->words[at]; at++) {
        if (is_among(use->value, use->row->words[at])) {
            *choice = at;
            return true;
        }
    }
    return FAIL(use->error, "choose %s", use->row->help);
}

static bool parse_choice(const struct option_use *use)
{
    return choose(use, use->field);
}

static void show_choice(const struct option_row *row, const void *field, struct buffer *text)
{
    const char *word = row->words[*(const unsigned *)field];
    buffer_append(text, word, strcspn(word, "|"));
}

static bool parse_key_format(const struct option_use *use)
{
    unsigned choice;
    if (!choose(use, &choice))
        return false;
    *(bool *)use->field = choice;
    return true;
}

/* Also takes what templates and Kubernetes write: 3276.8, 1.5g, 512Mi. A fraction of the plain unit
 * is dropped, as memcached drops it. "4.096" is refused, as it may well mean 4096. */
static bool read_size(const char *text, uint64_t unit, uint64_t *bytes)
{
    static const char digits[] = "0123456789";
    size_t whole = strspn(text, digits);
    const char *point = text + whole;
    size_t decimals = *point == '.' ? strspn(point + 1, digits) : 0;
    const char *suffix = point + (decimals ? decimals + 1 : 0);
    uint64_t count;
    if (!number_parse(text, whole, &count) || (whole <= 3 && decimals == 3 && !*suffix) ||
        isdigit((unsigned char)*suffix) || strlen(suffix) > 3)
        return false;
    char one[8];
    bool binary = *suffix && suffix[1] == 'i';
    snprintf(one, sizeof one, "1%.1s%s", suffix, suffix + (*suffix != '\0') + binary);
    if (!number_parse_size(one, unit, &unit) || __builtin_mul_overflow(count, unit, bytes))
        return false;
    uint64_t part = decimals && *suffix ? (uint64_t)(strtod(point, NULL) * (double)unit) : 0;
    return !__builtin_add_overflow(*bytes, part, bytes);
}

static bool parse_memory(const struct option_use *use)
{
    uint64_t bytes;
    if (!read_size(use->value, 1 << 20, &bytes))
        return FAIL(use->error, "give a whole number of megabytes, or a size such as 4g");
    if (bytes < CACHE_LIMIT_MIN)
        return FAIL(use->error, "the memory limit must be at least 2 MB");
    if (bytes > MEMORY_MAX)
        return FAIL(use->error, "that is over 2 TB; the limit is in megabytes, not bytes");
    *(uint64_t *)use->field = bytes;
    return true;
}

static void show_memory(const struct option_row *row, const void *field, struct buffer *text)
{
    (void)row;
    buffer_printf(text, "%" PRIu64, *(const uint64_t *)field);
}

static bool parse_item_size(const struct option_use *use)
{
    uint64_t bytes;
    if (!read_size(use->value, 1, &bytes) || bytes < 1024 || bytes > CACHE_VALUE_MAX)
        return FAIL(use->error, "give a size from 1k to 1024m");
    *(uint32_t *)use->field = (uint32_t)bytes;
    return true;
}

static bool read_factor(const struct option_use *use, double *factor)
{
    char *end;
    *factor = strtod(use->value, &end);
    return (!*end && *factor > 1 && *factor <= 1000) ||
           FAIL(use->error, "give a factor above 1 and up to 1000, such as 1.25");
}

static bool parse_factor(const struct option_use *use)
{
    use->options->factor_given = true;
    return read_factor(use, use->field);
}

static bool parse_default_factor(const struct option_use *use)
{
    double unused;
    return read_factor(use, use->options->factor_given ? &unused : use->field);
}

static void show_factor(const struct option_row *row, const void *field, struct buffer *text)
{
    (void)row;
    buffer_printf(text, "%.2f", *(const double *)field);
}

static bool parse_hash_power(const struct option_use *use)
{
    if (!parse_number(use))
        return false;
    use->options->settings.cache.expected_items = UINT64_C(1) << use->options->hash_power;
    return true;
}

static bool parse_policy(const struct option_use *use)
{
    const struct policy_type *policy = policy_find(use->value);
    if (policy) {
        *(const struct policy_type **)use->field = policy;
        return true;
    }
    buffer_append_text(use->error, "no such policy; choose one of");
    for (size_t at = 0; policy_types[at]; at++)
        buffer_printf(use->error, "%s %s", at ? "," : "", policy_types[at]->name);
    return false;
}

static void show_policy(const struct option_row *row, const void *field, struct buffer *text)
{
    (void)row;
    buffer_append_text(text, (*(const struct policy_type *const *)field)->name);
}

static bool parse_tuning(const struct option_use *use)
{
    struct buffer *ignored = &use->options->ignored;
    buffer_printf(ignored, "%s%s", ignored->length ? ", " : "", use->row->name);
    return true;
}

static bool parse_unsupported(const struct option_use *use)
{
    return FAIL(use->error, "not supported: nbqcached has no %s; remove this option",
                use->row->help);
}

static bool parse_always(const struct option_use *use)
{
    (void)use;
    return true;
}

static void show_always(const struct option_row *row, const void *field, struct buffer *text)
{
    (void)row, (void)field;
    buffer_append_text(text, "yes");
}

const struct option_type option_switch = {parse_switch, show_switch};
const struct option_type option_count = {parse_count, show_number};
const struct option_type option_constant = {parse_constant, NULL};
const struct option_type option_number = {parse_number, show_number};
const struct option_type option_octal = {parse_octal, show_octal};
const struct option_type option_text = {parse_text, show_text};
const struct option_type option_delimiter = {parse_delimiter, show_delimiter};
const struct option_type option_choice = {parse_choice, show_choice};
const struct option_type option_key_format = {parse_key_format, show_switch};
const struct option_type option_memory = {parse_memory, show_memory};
const struct option_type option_item_size = {parse_item_size, show_number};
const struct option_type option_factor = {parse_factor, show_factor};
const struct option_type option_default_factor = {parse_default_factor, NULL};
const struct option_type option_backlog = {parse_backlog, show_number};
const struct option_type option_hash_power = {parse_hash_power, show_number};
const struct option_type option_policy = {parse_policy, show_policy};
const struct option_type option_tuning = {parse_tuning, NULL};
const struct option_type option_unsupported = {parse_unsupported, NULL};
const struct option_type option_always = {parse_always, show_always};
