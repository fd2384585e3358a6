#include "tools/workload/layout.h"

#include <assert.h>
#include <inttypes.h>
#include <string.h>

#include "base/number.h"

enum {
    PREAMBLE_MAX = 30, /* lines of titles and comments */
    TITLES_MAX = 5,    /* above a key list */
    TWITTER_WIDTH = 7,
};

static const char delimiters[] = "\t,;| ";

static const struct {
    const char *option;
    const char *names; /* the likeliest first */
    int in_twitter;
} roles[TRACE_COLUMNS] = {
    [TRACE_KEY] = {"--key-column",
                   "key|keys|cache key|anonymized key|key name|key id|obj id|object id|object|obj|"
                   "item id|item|url|uri|lbn|lba|id",
                   1},
    [TRACE_OP] = {"--op-column", "op|operation|command|cmd", 5},
    [TRACE_SIZE] = {"--size-column",
                    "value size|val size|value bytes|value length|size|size bytes|obj size|"
                    "object size|item size|bytes|length",
                    3},
    [TRACE_KEY_SIZE] = {"--key-size-column", "key size|key bytes|key length", 2},
    [TRACE_TTL] = {"--ttl-column", "ttl|ttl s|ttl seconds", 6},
    [TRACE_TIME] = {"--time-column", "time|timestamp|ts|clock time|time s|seconds", 0},
};

struct sample {
    const struct line *lines;
    size_t count;
    const struct trace_options *options;
    struct fields fields; /* of the line that was split last */
};

bool layout_is_comment(struct span line)
{
    line = text_trim(line);
    if (line.length >= 3 && !memcmp(line.bytes, "```", 3))
        return true;
    return line.length && line.bytes[0] == '#' &&
           (line.length == 1 || line.bytes[1] == ' ' || line.bytes[1] == '\t');
}

/* Returns the cells in use; 0 if the line cannot be split this way. */
static size_t split(struct sample *sample, size_t at, char delimiter)
{
    struct span line = sample->lines[at].text;
    /* The mark before a header such as "# time key" is not a column. */
    if (delimiter == ' ' && line.length > 2 && !memcmp(line.bytes, "# ", 2))
        line = (struct span){line.bytes + 2, line.length - 2};
    if (fields_split(line, delimiter, &sample->fields))
        sample->fields.count = sample->fields.used = 0;
    return sample->fields.used;
}

static bool has_number(const struct fields *fields)
{
    for (size_t at = 0; at < fields->used; at++)
        if (fields_is_number(fields->cells[at]))
            return true;
    return false;
}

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

/* Whether the line that was split last names the key's column. */
static bool names_key(const struct sample *sample)
{
    const char *choice = sample->options->columns[TRACE_KEY];
    uint64_t number;
    if (choice && !is_numbered(choice, &number))
        return find_name(&sample->fields, choice) != LAYOUT_ABSENT;
    return !has_number(&sample->fields) &&
           find_name(&sample->fields, roles[TRACE_KEY].names) != LAYOUT_ABSENT;
}

/* Whether a line of names, one of them the key's, stands above a line that is as wide. */
static bool find_named_header(struct sample *sample, char delimiter, size_t *header)
{
    for (size_t at = 0; at < MIN_OF(sample->count, PREAMBLE_MAX); at++) {
        size_t used = split(sample, at, delimiter), count = sample->fields.count;
        if (used < 2 || !names_key(sample))
            continue;
        size_t next = at + 1;
        while (next < sample->count && !split(sample, next, delimiter))
            next++;
        /* Spaces also part the words of a title, so there the widths must agree exactly. */
        if (delimiter != ' ' || (next < sample->count && sample->fields.count == count)) {
            *header = at;
            return true;
        }
    }
    return false;
}

/* The number of cells that most lines have, if the delimiter parts nearly all of the later ones. */
static size_t usual_width(struct sample *sample, char delimiter)
{
    unsigned votes[FIELDS_MAX + 1] = {0};
    size_t width = 0, voters = 0, parted = 0;
    for (size_t at = MIN_OF(sample->count / 2, PREAMBLE_MAX); at < sample->count; at++) {
        if (layout_is_comment(sample->lines[at].text))
            continue;
        split(sample, at, delimiter);
        size_t count = sample->fields.count;
        voters++;
        parted += count > 1;
        if (++votes[count] > votes[width] || !width)
            width = count;
    }
    return width > 1 && parted * 4 >= voters * 3 ? width : 1;
}

static bool is_twitter_line(const struct fields *fields)
{
    /* Counted from the end, since a key may hold commas. */
    const struct span *last = fields->cells + fields->used - 1;
    return fields_is_number(fields->cells[0]) && fields_is_number(last[-4]) &&
           fields_is_number(last[-3]) && fields_is_number(last[0]) &&
           fields_match(last[-1], "get|gets|set|add|replace|cas|append|prepend|delete|incr|decr") >=
               0;
}

static bool choose_column(const struct sample *sample, enum trace_column role,
                          struct layout *layout, struct fault *fault)
{
    const char *choice = sample->options->columns[role];
    int *column = &layout->columns[role];
    uint64_t number;
    if (!choice) {
        if (layout->twitter)
            *column = roles[role].in_twitter;
        else if (layout->header)
            *column = find_name(&sample->fields, roles[role].names);
    } else if (is_numbered(choice, &number)) {
        if (number < 1 || number > layout->width)
            return fault_set(fault, "%s %s: the columns are numbered from 1 to %zu",
                             roles[role].option, choice, layout->width);
        *column = (int)number - 1;
    } else if (strcmp(choice, "none") != 0) {
        if (!layout->header)
            return fault_set(fault, "%s %s: found no header with that name; give a number from 1",
                             roles[role].option, choice);
        const struct line *header = &sample->lines[layout->preamble - 1];
        *column = find_name(&sample->fields, choice);
        if (*column == LAYOUT_ABSENT)
            return fault_set(fault, "line %" PRIu64 ": no column is named '%s' (%s) in '%.*s'",
                             header->number, choice, roles[role].option, SPAN_SHOWN(header->text));
    }
    return true;
}

static bool choose_columns(struct sample *sample, struct layout *layout, struct fault *fault)
{
    if (layout->header)
        split(sample, layout->preamble - 1, layout->delimiter);
    for (enum trace_column role = 0; role < TRACE_COLUMNS; role++)
        if (!choose_column(sample, role, layout, fault))
            return false;
    return true;
}

static bool has_blank(struct sample *sample, size_t at, char delimiter)
{
    if (!split(sample, at, delimiter))
        return false;
    struct span cell = sample->fields.cells[0];
    return memchr(cell.bytes, ' ', cell.length) || memchr(cell.bytes, '\t', cell.length) ||
           layout_is_comment(cell) || (cell.length == 5 && !memcmp(cell.bytes, "sep=", 4));
}

/* A single word is a header if it is a name for keys, or stands alone above numbers. */
static bool is_list_header(struct sample *sample, size_t at, char delimiter)
{
    if (!split(sample, at, delimiter) || has_number(&sample->fields))
        return false;
    if (names_key(sample))
        return true;
    size_t numbers = 0;
    while (++at < sample->count) {
        if (split(sample, at, delimiter) && !has_number(&sample->fields))
            return false;
        numbers++;
    }
    return numbers >= TITLES_MAX;
}

static bool detect_list(struct sample *sample, struct layout *layout, struct fault *fault)
{
    const struct trace_options *options = sample->options;
    layout->spaces_in_keys = options->format == TRACE_KEYS;
    layout->width = 1;
    size_t at = 0;
    if (options->header != TRACE_HEADER_NO && !layout->spaces_in_keys) {
        for (size_t titles = 0; at + 1 < sample->count && titles < TITLES_MAX; at++) {
            if (!has_blank(sample, at, layout->delimiter) && sample->fields.used)
                break;
            titles += !layout_is_comment(sample->lines[at].text);
        }
    }
    if (options->header == TRACE_HEADER_YES
            ? at == 0
            : options->header == TRACE_HEADER_AUTO && is_list_header(sample, at, layout->delimiter))
        layout->header = true;
    layout->preamble = at + layout->header;
    if (!choose_columns(sample, layout, fault))
        return false;
    layout->columns[TRACE_KEY] = 0;
    return true;
}

/* For files in which no line names the key's column. A title is then a line that fills one cell,
 * and a header is a line that has no number where the line below it has one. */
static void find_unnamed_preamble(struct sample *sample, struct layout *layout)
{
    unsigned header = sample->options->header;
    char delimiter = layout->delimiter;
    size_t at = 0;
    while (at + 1 < MIN_OF(sample->count, PREAMBLE_MAX)) {
        size_t used = split(sample, at, delimiter);
        bool title = header != TRACE_HEADER_NO && used < layout->width &&
                     (delimiter == ' ' || !has_number(&sample->fields)) &&
                     (used < 2 || sample->fields.count < layout->width);
        if (used && !title && !layout_is_comment(sample->lines[at].text))
            break;
        at++;
    }
    split(sample, at, delimiter);
    if (header == TRACE_HEADER_YES ||
        (header == TRACE_HEADER_AUTO && !has_number(&sample->fields) && at + 1 < sample->count &&
         split(sample, at + 1, delimiter) && has_number(&sample->fields)))
        layout->header = true;
    layout->preamble = at + layout->header;
}

static bool looks_like_twitter(struct sample *sample, const struct layout *layout)
{
    if (layout->header) {
        split(sample, layout->preamble - 1, layout->delimiter);
        for (size_t role = 0; role < TRACE_COLUMNS; role++)
            if (find_name(&sample->fields, roles[role].names) != roles[role].in_twitter)
                return false;
    }
    for (size_t at = layout->preamble; at < sample->count; at++)
        if (split(sample, at, layout->delimiter) >= TWITTER_WIDTH &&
            is_twitter_line(&sample->fields))
            return true;
    return false;
}

static bool detect_table(struct sample *sample, struct layout *layout, struct fault *fault)
{
    const struct trace_options *options = sample->options;
    if (!layout->header)
        find_unnamed_preamble(sample, layout);
    if (options->format == TRACE_TWITTER ||
        (options->format == TRACE_AUTO && looks_like_twitter(sample, layout))) {
        layout->twitter = true;
        layout->width = TWITTER_WIDTH;
    }
    layout->spaces_in_keys = true;
    if (!choose_columns(sample, layout, fault))
        return false;
    if (layout->columns[TRACE_KEY] != LAYOUT_ABSENT)
        return true;
    const struct line *shown = &sample->lines[layout->preamble - layout->header];
    return fault_set(fault,
                     "line %" PRIu64 ": which of the %zu columns of '%.*s' is the key? Say "
                     "--key-column NAME or NUMBER, or --format keys if it is the whole line",
                     shown->number, layout->width, SPAN_SHOWN(shown->text));
}

static bool fills_one_column(struct sample *sample, char delimiter)
{
    for (size_t at = 0; at < sample->count; at++)
        if (split(sample, at, delimiter) > 1 && !layout_is_comment(sample->lines[at].text))
            return false;
    return true;
}

bool layout_detect(const struct line *lines, size_t count, const struct trace_options *options,
                   struct layout *layout, struct fault *fault)
{
    assert(count > 0);
    struct sample sample = {.lines = lines, .count = count, .options = options};
    *layout = (struct layout){.delimiter = FIELDS_WHOLE_LINE, .width = 1};
    for (size_t role = 0; role < TRACE_COLUMNS; role++)
        layout->columns[role] = LAYOUT_ABSENT;
    if (options->format == TRACE_KEYS)
        return detect_list(&sample, layout, fault);

    const char chosen[] = {options->delimiter, '\0'};
    const char *candidates = options->delimiter ? chosen : delimiters;
    for (const char *delimiter = candidates; *delimiter; delimiter++) {
        size_t header;
        if (options->header == TRACE_HEADER_NO || !find_named_header(&sample, *delimiter, &header))
            continue;
        /* "Hot items, by key" above a list is a title. */
        if (header + 2 < count && usual_width(&sample, *delimiter) == 1 &&
            split(&sample, header + 1, *delimiter) < 2)
            continue;
        layout->delimiter = *delimiter;
        layout->header = true;
        layout->preamble = header + 1;
        split(&sample, header, *delimiter);
        layout->width = sample.fields.count;
        return detect_table(&sample, layout, fault);
    }
    for (const char *delimiter = candidates; *delimiter; delimiter++) {
        size_t width = usual_width(&sample, *delimiter);
        if (width > layout->width && (*delimiter != ' ' || layout->width == 1)) {
            layout->delimiter = *delimiter;
            layout->width = width;
        }
    }
    if (options->format == TRACE_TWITTER && layout->width == 1)
        layout->delimiter = ',';
    else if (layout->width == 1 || fills_one_column(&sample, layout->delimiter))
        return detect_list(&sample, layout, fault);
    return detect_table(&sample, layout, fault);
}
