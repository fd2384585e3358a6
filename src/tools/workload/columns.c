#include "tools/workload/columns.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/buffer.h"
#include "base/log.h"
#include "base/number.h"
#include "tools/workload/operations.h"

#define IN_MILLIS "time ms|timestamp ms|ts ms|when ms|millis|milliseconds|ttl ms"
#define IN_MICROS "time us|timestamp us|ts us|micros|microseconds"
#define IN_NANOS "time ns|timestamp ns|ts ns|nanos|nanoseconds"
#define MOMENTS "expires at|expire at|expiry at|expires on|expiry date|expiration date|valid until"

enum {
    ROWS_TO_JUDGE = 3 /* fewer lines with rising numbers say nothing */
};

static bool is_operation(struct span cell)
{
    int op;
    return operations_find(cell, &op);
}

static bool is_whole(struct span cell)
{
    uint32_t value;
    return !cell.length || fields_parse_whole(cell, &value);
}

static bool is_time(struct span cell)
{
    double seconds;
    return fields_parse_time(cell, 1, &seconds);
}

static bool is_unix_time(struct span cell)
{
    double seconds;
    return fields_parse_unix_time(cell, &seconds);
}

static bool is_expiry(struct span cell)
{
    return is_whole(cell) || is_unix_time(cell);
}

static bool is_filled(struct span cell)
{
    return cell.length > 0;
}

/* A column with one of the `names` has that role, and a cell that does not fit is an error. The
 * `hints` may also mean other things, so such a column must fit in all lines of the sample. In both
 * the likeliest comes first. */
static const struct {
    const char *word, *option;
    int in_twitter;
    bool (*fits)(struct span cell);
    const char *names, *hints;
} roles[TRACE_COLUMNS] = {
    [TRACE_KEY] = {"key", "--key-column", 1, is_filled,
                   "key|keys|cache key|anonymized key|key name|key id|obj id|object id|object|obj|"
                   "item id|item|url|uri|lbn|lba|id",
                   "key hash|hashed key|hashed path query|hashed host path query|request uri|"
                   "request url|request path|path|resource|file name|hash"},
    [TRACE_OP] = {"operation", "--op-column", 5, is_operation, "op|operation|command|cmd",
                  "method|http method|request method|verb|action|op type|op name|opcode|"
                  "operation type|request type|type|kind|rw"},
    [TRACE_SIZE] = {"size", "--size-column", 3, is_whole,
                    "value size|val size|value bytes|value length|size|size bytes|obj size|"
                    "object size|item size|bytes|length",
                    "response size|response bytes|body bytes sent|bytes sent|content length|"
                    "file size|value len|vsize|nbytes|len"},
    [TRACE_KEY_SIZE] = {"key size", "--key-size-column", 2, is_whole,
                        "key size|key bytes|key length", "key len|ksize|nkey"},
    [TRACE_TTL] = {"time to live", "--ttl-column", 6, is_expiry, "ttl|ttl s|ttl seconds",
                   "exptime|expiry|expires|expire|expiration|exp|expiry time|expiration time|"
                   "expire time|expires in|expire after|expires after|expiry s|expiry seconds|"
                   "expire seconds|expiration seconds|time to live|ttl sec|ttl secs|ttl ms|"
                   "cache ttl|item ttl|lifetime|max age|" MOMENTS},
    [TRACE_TIME] = {"time", "--time-column", 0, is_time,
                    "time|timestamp|ts|clock time|time s|seconds",
                    "op time|datetime|unix time|relative unix|epoch|event time|time sec|when|date|"
                    "time ms|timestamp ms|ts ms|when ms|millis|milliseconds|" IN_MICROS
                    "|" IN_NANOS},
    [TRACE_COUNT] = {"count", "--count-column", LAYOUT_ABSENT, is_whole, "op count",
                     "repeat count|repeats|repeat"},
};

static int find_name(const struct fields *header, const char *names)
{
    int column = LAYOUT_ABSENT, best = 0;
    for (size_t at = 0; at < header->used; at++) {
        int place = fields_match(header->cells[at], names);
        if (place >= 0 && (column == LAYOUT_ABSENT || place < best)) {
            column = (int)at;
            best = place;
        }
    }
    return column;
}

static bool is_numbered(const char *choice, uint64_t *number)
{
    return number_parse(choice, strlen(choice), number);
}

int columns_find_key(const struct fields *line, const struct trace_options *options)
{
    const char *choice = options->columns[TRACE_KEY];
    uint64_t number;
    if (choice && !is_numbered(choice, &number))
        return find_name(line, choice);
    if (fields_has_number(line))
        return LAYOUT_ABSENT;
    int column = find_name(line, roles[TRACE_KEY].names);
    return column != LAYOUT_ABSENT || line->used < 2 ? column
                                                     : find_name(line, roles[TRACE_KEY].hints);
}

bool columns_are_twitters(const struct fields *header)
{
    for (size_t role = 0; role < TRACE_COLUMNS; role++)
        if (find_name(header, roles[role].names) != roles[role].in_twitter)
            return false;
    return true;
}

/* The header's cells; none if there is no header. */
static const struct fields *split_header(struct sample *sample, const struct layout *layout)
{
    sample->fields.count = sample->fields.used = 0;
    if (layout->header)
        sample_split(sample, layout->preamble - 1, layout->delimiter);
    return &sample->fields;
}

/* Lists a column's cells in the sample's requests, and returns their number. */
static size_t list_cells(struct sample *sample, const struct layout *layout, int column,
                         struct span *cells)
{
    struct span header = {"", 0};
    if (layout->header)
        header = text_trim(sample->lines[layout->preamble - 1].text);
    size_t count = 0;
    for (size_t at = layout->preamble; at < sample->count; at++) {
        struct span line = text_trim(sample->lines[at].text);
        if (!sample_is_comment(line) && !text_equal(line, header) &&
            sample_split(sample, at, layout->delimiter) && sample->fields.count > (size_t)column)
            cells[count++] = sample->fields.cells[column];
    }
    return count;
}

static bool all_fit(struct sample *sample, const struct layout *layout, int column,
                    bool (*fits)(struct span cell))
{
    struct span cells[SAMPLE_LINES];
    size_t count = list_cells(sample, layout, column, cells);
    for (size_t at = 0; at < count; at++)
        if (!fits(cells[at]))
            return false;
    return count > 0;
}

static bool is_skipped(struct span cell)
{
    int op;
    return operations_find(cell, &op) && op == OPERATION_SKIPPED;
}

static bool is_taken(const struct layout *layout, int column)
{
    for (size_t role = 0; role < TRACE_COLUMNS; role++)
        if (layout->columns[role] == column)
            return true;
    return false;
}

static bool choose_by_option(struct sample *sample, enum trace_column role, struct layout *layout,
                             struct fault *fault)
{
    const char *choice = sample->options->columns[role];
    int *column = &layout->columns[role];
    uint64_t number;
    if (is_numbered(choice, &number)) {
        if (number < 1 || number > layout->width)
            return fault_set(fault, "%s %s: the columns are numbered from 1 to %zu",
                             roles[role].option, choice, layout->width);
        *column = (int)number - 1;
    } else if (strcmp(choice, "none") != 0) {
        if (!layout->header)
            return fault_set(fault, "%s %s: found no header with that name; give a number from 1",
                             roles[role].option, choice);
        const struct line *header = &sample->lines[layout->preamble - 1];
        *column = find_name(split_header(sample, layout), choice);
        if (*column == LAYOUT_ABSENT)
            return fault_set(fault, "line %" PRIu64 ": no column is named '%s' (%s) in '%.*s'",
                             header->number, choice, roles[role].option, SPAN_SHOWN(header->text));
    }
    return true;
}

static int find_by_hint(struct sample *sample, const struct layout *layout, enum trace_column role)
{
    int best = LAYOUT_ABSENT, best_place = 0;
    for (int column = 0; (size_t)column < split_header(sample, layout)->used; column++) {
        int place = fields_match(sample->fields.cells[column], roles[role].hints);
        if (place >= 0 && (best == LAYOUT_ABSENT || place < best_place) &&
            !is_taken(layout, column) && all_fit(sample, layout, column, roles[role].fits)) {
            best = column;
            best_place = place;
        }
    }
    return best;
}

static bool is_operation_word(struct span cell)
{
    return cell.length > 2 && is_operation(cell);
}

/* A column of nothing but get, set and the like is the operation, whatever its name. */
static int find_operations(struct sample *sample, const struct layout *layout)
{
    for (int column = 0; (size_t)column < layout->width; column++)
        if (!is_taken(layout, column) && all_fit(sample, layout, column, is_operation_word))
            return column;
    return LAYOUT_ABSENT;
}

static bool rises_like_time(struct sample *sample, const struct layout *layout, int column)
{
    struct span cells[SAMPLE_LINES];
    size_t count = list_cells(sample, layout, column, cells);
    double last = 0, time;
    for (size_t at = 0; at < count; at++, last = time)
        if (!fields_parse_time(cells[at], 1, &time) || time < last)
            return false;
    return count > 0;
}

static bool name_suggests_time(struct sample *sample, const struct layout *layout, int column)
{
    const struct fields *header = split_header(sample, layout);
    if ((size_t)column >= header->used)
        return false;
    char name[64];
    snprintf(name, sizeof name, "%.*s", SPAN_SHOWN(header->cells[column]));
    return strcasestr(name, "time") || strcasestr(name, "clock") ||
           fields_match(header->cells[column], "t|sec|secs|second|elapsed") >= 0;
}

/* Times to live mean little without a clock, so then an unknown name may do. That the numbers never
 * fall tells a "request_time" that is a moment from one that is a latency. */
static int find_clock(struct sample *sample, const struct layout *layout)
{
    for (int column = 0; (size_t)column < layout->width; column++)
        if (!is_taken(layout, column) && rises_like_time(sample, layout, column) &&
            (name_suggests_time(sample, layout, column) ||
             all_fit(sample, layout, column, is_unix_time)))
            return column;
    return LAYOUT_ABSENT;
}

static bool has_repeat(struct sample *sample, const struct layout *layout, int column)
{
    struct span cells[SAMPLE_LINES];
    for (size_t count = list_cells(sample, layout, column, cells); count--;)
        for (size_t at = 0; at < count; at++)
            if (text_equal(cells[at], cells[count]))
                return true;
    return false;
}

static bool counts_rows(struct sample *sample, const struct layout *layout, int column)
{
    struct span cells[SAMPLE_LINES];
    size_t count = list_cells(sample, layout, column, cells);
    size_t in_order = 0;
    uint64_t last = 0, number;
    for (size_t at = 0; at < count; at++) {
        if (!number_parse(cells[at].bytes, cells[at].length, &number))
            continue;
        in_order += !in_order || number == last + 1;
        last = number;
    }
    /* A few lines may have been cut out, and the last may be a total. */
    return in_order >= ROWS_TO_JUDGE && 4 * in_order >= 3 * count;
}

/* A column named "id" may number the requests, and not the objects. */
static bool check_id(struct sample *sample, struct layout *layout, struct fault *fault)
{
    int id = layout->columns[TRACE_KEY];
    if (id == LAYOUT_ABSENT || find_name(split_header(sample, layout), "id") != id ||
        has_repeat(sample, layout, id))
        return true;
    bool numbers_rows = counts_rows(sample, layout, id);
    int hinted = find_by_hint(sample, layout, TRACE_KEY);
    if (hinted != LAYOUT_ABSENT && (numbers_rows || has_repeat(sample, layout, hinted))) {
        layout->columns[TRACE_KEY] = hinted;
        return true;
    }
    for (int column = 0; (size_t)column < split_header(sample, layout)->used; column++) {
        struct span name = sample->fields.cells[column];
        if (numbers_rows && !is_taken(layout, column))
            return fault_set(fault,
                             "which column is the key? 'id' seems to number the lines: say "
                             "--key-column '%.*s' or another name, or --key-column id if it is",
                             SPAN_SHOWN(name));
    }
    return true;
}

static double units_a_second(struct sample *sample, const struct layout *layout,
                             enum trace_column role)
{
    const struct fields *header = split_header(sample, layout);
    int column = layout->columns[role];
    if (column == LAYOUT_ABSENT || (size_t)column >= header->used)
        return 1;
    struct span name = header->cells[column];
    return fields_match(name, IN_MILLIS) >= 0   ? 1e3
           : fields_match(name, IN_MICROS) >= 0 ? 1e6
           : fields_match(name, IN_NANOS) >= 0  ? 1e9
                                                : 1;
}

bool columns_choose(struct sample *sample, struct layout *layout, struct fault *fault)
{
    const char *const *choices = sample->options->columns;
    for (enum trace_column role = 0; role < TRACE_COLUMNS; role++) {
        if (!choices[role])
            layout->columns[role] =
                layout->twitter ? roles[role].in_twitter
                                : find_name(split_header(sample, layout), roles[role].names);
        else if (!choose_by_option(sample, role, layout, fault))
            return false;
    }
    if (layout->width == 1 || layout->twitter)
        return true;
    bool op_is_guessed = !choices[TRACE_OP] && layout->columns[TRACE_OP] == LAYOUT_ABSENT;
    for (enum trace_column role = 0; role < TRACE_COLUMNS; role++)
        if (!choices[role] && layout->columns[role] == LAYOUT_ABSENT)
            layout->columns[role] = find_by_hint(sample, layout, role);
    if (op_is_guessed && layout->columns[TRACE_OP] == LAYOUT_ABSENT)
        layout->columns[TRACE_OP] = find_operations(sample, layout);
    const struct fields *header = split_header(sample, layout);
    int op = layout->columns[TRACE_OP], ttl = layout->columns[TRACE_TTL];
    layout->ttl_is_moment = ttl != LAYOUT_ABSENT && (size_t)ttl < header->used &&
                            fields_match(header->cells[ttl], MOMENTS) >= 0;
    /* A "type" that is always "post" is what was asked for, and not how. */
    if (op_is_guessed && op != LAYOUT_ABSENT && all_fit(sample, layout, op, is_skipped))
        layout->columns[TRACE_OP] = LAYOUT_ABSENT;
    if (!choices[TRACE_TIME] && layout->columns[TRACE_TIME] == LAYOUT_ABSENT &&
        ttl != LAYOUT_ABSENT)
        layout->columns[TRACE_TIME] = find_clock(sample, layout);
    layout->time_units = units_a_second(sample, layout, TRACE_TIME);
    layout->ttl_units = units_a_second(sample, layout, TRACE_TTL);
    return choices[TRACE_KEY] || check_id(sample, layout, fault);
}

static void describe(const struct fields *header, size_t column, struct buffer *out)
{
    buffer_printf(out, "%s%zu", out->length ? ", " : "", column + 1);
    if (column < header->used && header->cells[column].length)
        buffer_printf(out, " '%.*s'", SPAN_SHOWN(header->cells[column]));
}

void columns_announce(struct sample *sample, const struct layout *layout, unsigned unused)
{
    const struct fields *header = split_header(sample, layout);
    struct buffer used = {0}, ignored = {0};
    for (size_t column = 0; column < layout->width; column++) {
        size_t role = 0;
        while (role < TRACE_COLUMNS && (layout->columns[role] != (int)column || unused >> role & 1))
            role++;
        describe(header, column, role < TRACE_COLUMNS ? &used : &ignored);
        if (role < TRACE_COLUMNS)
            buffer_printf(&used, " as the %s", roles[role].word);
    }
    log_line(LOG_ALWAYS, "using column %.*s", (int)used.length, used.length ? used.bytes : "");
    if (ignored.length)
        log_line(LOG_ALWAYS, "ignoring column %.*s", (int)ignored.length, ignored.bytes);
    buffer_free(&used);
    buffer_free(&ignored);
}
