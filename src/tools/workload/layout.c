#include "tools/workload/layout.h"

#include <assert.h>
#include <inttypes.h>
#include <string.h>

#include "base/log.h"
#include "tools/workload/columns.h"
#include "tools/workload/operations.h"

enum {
    PREAMBLE_MAX = 30, /* lines of titles and comments */
    TITLES_MAX = 5,    /* above a key list */
    TWITTER_WIDTH = 7,
    NAMESPACES_MAX = 8,
};

static const char delimiters[] = "\t,;| ";

static bool names_key(const struct sample *sample)
{
    return columns_find_key(&sample->fields, sample->options) != LAYOUT_ABSENT;
}

/* In a list of keys such as "item|alpha", a line only seems to be a header: other lines look like
 * it. Keys often hold bars, so there one such line is enough. The line at `at` was split last. */
static bool is_like_other_lines(struct sample *sample, size_t at, char delimiter)
{
    int column = columns_find_key(&sample->fields, sample->options);
    struct span name = sample->fields.cells[column];
    size_t width = sample->fields.used, others = 0, alike = 0;
    for (size_t other = 0; other < sample->count; other++) {
        struct span text = text_trim(sample->lines[other].text);
        if (sample_is_comment(text) || text_equal(text, text_trim(sample->lines[at].text)))
            continue;
        size_t used = sample_split(sample, other, delimiter);
        bool key_above = other < at && used == width && !memchr(text.bytes, ' ', text.length);
        others++;
        alike += key_above || columns_find_key(&sample->fields, sample->options) == column ||
                 (used > (size_t)column && text_equal(sample->fields.cells[column], name));
    }
    return delimiter == '|' ? alike > 0 : alike >= 2 && 2 * alike > others;
}

/* Spaces also part the words of a title, and a comment may have any punctuation. So such a line is
 * a header only if the requests below have its width. */
static bool suits_lines_below(struct sample *sample, size_t at, char delimiter)
{
    if (delimiter != ' ' && !sample_is_comment(sample->lines[at].text))
        return true;
    sample_split(sample, at, delimiter);
    size_t width = sample->fields.count;
    while (++at < sample->count) {
        if (!sample_split(sample, at, delimiter))
            continue;
        if (delimiter == ' ')
            return sample->fields.count == width;
        if (!sample_is_comment(sample->lines[at].text))
            return sample->fields.count >= width && sample->fields.used <= width;
    }
    return false;
}

/* Whether a line of names, one of them the key's, stands above the requests. */
static bool find_named_header(struct sample *sample, char delimiter, size_t *header)
{
    for (size_t at = 0; at < MIN_OF(sample->count, PREAMBLE_MAX); at++) {
        if (sample_split(sample, at, delimiter) >= 2 && names_key(sample) &&
            !is_like_other_lines(sample, at, delimiter) &&
            suits_lines_below(sample, at, delimiter)) {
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
        if (sample_is_comment(sample->lines[at].text))
            continue;
        sample_split(sample, at, delimiter);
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

static bool has_blank(struct sample *sample, size_t at, char delimiter)
{
    if (!sample_split(sample, at, delimiter))
        return false;
    struct span cell = sample->fields.cells[0];
    return memchr(cell.bytes, ' ', cell.length) || memchr(cell.bytes, '\t', cell.length) ||
           sample_is_comment(cell) || (cell.length == 5 && !memcmp(cell.bytes, "sep=", 4));
}

/* A single word is a header if it is a name for keys, or stands alone above numbers. */
static bool is_list_header(struct sample *sample, size_t at, char delimiter)
{
    if (!sample_split(sample, at, delimiter) || fields_has_number(&sample->fields))
        return false;
    if (names_key(sample))
        return true;
    size_t numbers = 0;
    while (++at < sample->count) {
        if (sample_split(sample, at, delimiter) && !fields_has_number(&sample->fields))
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
            titles += !sample_is_comment(sample->lines[at].text);
        }
    }
    if (options->header == TRACE_HEADER_YES
            ? at == 0
            : options->header == TRACE_HEADER_AUTO && is_list_header(sample, at, layout->delimiter))
        layout->header = true;
    layout->preamble = at + layout->header;
    if (!columns_choose(sample, layout, fault))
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
        size_t used = sample_split(sample, at, delimiter);
        bool title = header != TRACE_HEADER_NO && used < layout->width &&
                     (delimiter == ' ' || !fields_has_number(&sample->fields)) &&
                     (used < 2 || sample->fields.count < layout->width);
        if (used && !title && !sample_is_comment(sample->lines[at].text))
            break;
        at++;
    }
    sample_split(sample, at, delimiter);
    if (header == TRACE_HEADER_YES ||
        (header == TRACE_HEADER_AUTO && !fields_has_number(&sample->fields) &&
         at + 1 < sample->count && sample_split(sample, at + 1, delimiter) &&
         fields_has_number(&sample->fields)))
        layout->header = true;
    layout->preamble = at + layout->header;
}

static bool looks_like_twitter(struct sample *sample, const struct layout *layout)
{
    if (layout->header) {
        sample_split(sample, layout->preamble - 1, layout->delimiter);
        if (!columns_are_twitters(&sample->fields))
            return false;
    }
    for (size_t at = layout->preamble; at < sample->count; at++)
        if (sample_split(sample, at, layout->delimiter) >= TWITTER_WIDTH &&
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
    if (!columns_choose(sample, layout, fault))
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
        if (sample_split(sample, at, delimiter) > 1 && !sample_is_comment(sample->lines[at].text))
            return false;
    return true;
}

/* Keys such as "user|42" start with one of a few words. Columns that are parted by bars do not,
 * unless the first is the operation or the time. */
static bool bars_are_in_keys(struct sample *sample, const struct layout *layout)
{
    const struct trace_options *options = sample->options;
    if (layout->delimiter != '|' || options->delimiter || options->format != TRACE_AUTO ||
        options->columns[TRACE_KEY])
        return false;
    struct span words[NAMESPACES_MAX];
    size_t count = 0;
    for (size_t at = 0; at < sample->count; at++) {
        int op;
        double time;
        if (sample_split(sample, at, '|') < 2)
            continue;
        struct span word = sample->fields.cells[0];
        size_t known = 0;
        while (known < count && !text_equal(words[known], word))
            known++;
        if (known == NAMESPACES_MAX || fields_is_number(word) || operations_find(word, &op) ||
            fields_parse_time(word, 1, &time))
            return false;
        words[known] = word;
        count += known == count;
    }
    return 2 * count <= sample->count;
}

/* Such lines cannot be split, and would otherwise pass for keys. */
static bool check_not_too_wide(const struct sample *sample, const char *candidates,
                               struct fault *fault)
{
    const struct line *line = &sample->lines[sample->count / 2]; /* no title, and no total */
    for (; *candidates; candidates++) {
        size_t cells = 1;
        for (size_t at = 0; at < line->text.length; at++)
            cells += line->text.bytes[at] == *candidates;
        if (cells > FIELDS_MAX && *candidates != ' ')
            return fault_set(fault,
                             "line %" PRIu64 ": %zu columns are more than the %d that can be read; "
                             "cut out those that matter",
                             line->number, cells, FIELDS_MAX);
    }
    return true;
}

bool layout_detect(struct sample *sample, struct layout *layout, struct fault *fault)
{
    const struct trace_options *options = sample->options;
    assert(sample->count > 0);
    *layout = (struct layout){
        .delimiter = FIELDS_WHOLE_LINE, .width = 1, .time_units = 1, .ttl_units = 1};
    for (size_t role = 0; role < TRACE_COLUMNS; role++)
        layout->columns[role] = LAYOUT_ABSENT;
    if (options->format == TRACE_KEYS)
        return detect_list(sample, layout, fault);

    const char chosen[] = {options->delimiter, '\0'};
    const char *candidates = options->delimiter ? chosen : delimiters;
    for (const char *delimiter = candidates; *delimiter; delimiter++) {
        size_t header;
        if (options->header == TRACE_HEADER_NO || !find_named_header(sample, *delimiter, &header))
            continue;
        /* "Hot items, by key" above a list is a title. */
        if (header + 2 < sample->count && usual_width(sample, *delimiter) == 1 &&
            sample_split(sample, header + 1, *delimiter) < 2)
            continue;
        layout->delimiter = *delimiter;
        layout->header = true;
        layout->preamble = header + 1;
        sample_split(sample, header, *delimiter);
        layout->width = sample->fields.count;
        return detect_table(sample, layout, fault);
    }
    for (const char *delimiter = candidates; *delimiter; delimiter++) {
        size_t width = usual_width(sample, *delimiter);
        if (width > layout->width && (*delimiter != ' ' || layout->width == 1)) {
            layout->delimiter = *delimiter;
            layout->width = width;
        }
    }
    if (layout->width == 1 && !check_not_too_wide(sample, candidates, fault))
        return false;
    if (bars_are_in_keys(sample, layout)) {
        if (!options->quiet)
            log_line(LOG_ALWAYS, "taking each line for one key; if its bars part columns, say "
                                 "--key-column NUMBER");
        layout->delimiter = FIELDS_WHOLE_LINE;
        layout->width = 1;
    }
    if (options->format == TRACE_TWITTER && layout->width == 1)
        layout->delimiter = ',';
    else if (layout->width == 1 || fills_one_column(sample, layout->delimiter))
        return detect_list(sample, layout, fault);
    return detect_table(sample, layout, fault);
}
