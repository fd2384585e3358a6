#include "tools/workload/table.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/log.h"
#include "tools/workload/layout.h"

enum {
    OP_SKIPPED = -1,
    SPREADSHEET_2000 = 36526, /* those years' first days */
    SPREADSHEET_2050 = 54789,
    TWITTER_CELLS_AFTER_KEY = 5,
};

static const struct {
    const char *name;
    int op;
} operations[] = {
    {"get", TRACE_GET},         {"set", TRACE_SET},        {"gets", TRACE_GET},
    {"add", TRACE_ADD},         {"cas", TRACE_REPLACE},    {"delete", TRACE_DELETE},
    {"replace", TRACE_REPLACE}, {"append", TRACE_REPLACE}, {"prepend", TRACE_REPLACE},
    {"incr", TRACE_REPLACE},    {"decr", TRACE_REPLACE},   {"gat", TRACE_GET},
    {"gats", TRACE_GET},        {"touch", OP_SKIPPED},     {"read", TRACE_GET},
    {"r", TRACE_GET},           {"write", TRACE_SET},      {"w", TRACE_SET},
    {"put", TRACE_SET},         {"del", TRACE_DELETE},     {"get_lease", TRACE_GET},
    {"set_lease", TRACE_SET},
};

struct table {
    struct text *text;
    struct fault *fault;
    struct layout layout;
    bool check_for_days; /* warn if the first time looks like a spreadsheet's date */
    bool literal;        /* each line is a key, whatever it holds */
    struct line line;
    struct fields fields;
    size_t header_length;
    char header[TEXT_LINE_MAX]; /* to skip its repeats in files that were joined */
    char key[TEXT_LINE_MAX];
};

static bool take_preamble(struct table *table, const struct trace_options *options)
{
    struct line sample[LAYOUT_SAMPLE];
    struct layout *layout = &table->layout;
    size_t count = text_peek(table->text, sample, LAYOUT_SAMPLE);
    if (!count) {
        text_next(table->text, &table->line); /* finds the fault, if there is one */
        return fault_set(table->fault, "there are no requests in it");
    }
    if (!layout_detect(sample, count, options, layout, table->fault))
        return false;
    for (size_t at = 0; at < layout->preamble; at++) {
        struct span text = text_trim(sample[at].text);
        bool header = layout->header && at + 1 == layout->preamble;
        if (header && layout->width > 1) {
            memcpy(table->header, text.bytes, text.length);
            table->header_length = text.length;
        } else if (!options->quiet && !layout_is_comment(text)) {
            log_line(LOG_ALWAYS, "line %" PRIu64 ": skipping the %s '%.*s' (see --header)",
                     sample[at].number, header ? "header" : "title", SPAN_SHOWN(text));
        }
        text_next(table->text, &table->line);
    }

    /* In Twitter's traces the size also tells which reads bring a value. */
    unsigned needed = 1u << TRACE_KEY | (layout->twitter ? 1u << TRACE_SIZE : 0);
    for (unsigned column = 0; column < TRACE_COLUMNS; column++)
        if (options->ignored & ~needed & 1u << column)
            layout->columns[column] = LAYOUT_ABSENT;
    return true;
}

struct table *table_open(struct source *source, struct span head,
                         const struct trace_options *options, struct fault *fault)
{
    struct table *table = calloc(1, sizeof *table);
    if (!table) {
        fault_record(fault, "out of memory");
        return NULL;
    }
    table->fault = fault;
    table->check_for_days = !options->quiet;
    table->literal = options->format == TRACE_KEYS;
    table->text = text_open(source, head, fault);
    if (table->text && take_preamble(table, options))
        return table;
    table_close(table);
    return NULL;
}

void table_close(struct table *table)
{
    if (table)
        text_close(table->text);
    free(table);
}

bool table_has(const struct table *table, enum trace_column column)
{
    return table->layout.columns[column] != LAYOUT_ABSENT;
}

static struct span cell_of(const struct table *table, enum trace_column column)
{
    return table->fields.cells[table->layout.columns[column]];
}

static bool refuse(struct table *table, struct span text, const char *cause)
{
    return fault_set(table->fault, "line %" PRIu64 ": '%.*s' %s", table->line.number,
                     SPAN_SHOWN(text), cause);
}

/* Twitter's files do not quote the commas in their keys. */
static void rejoin_key(struct table *table)
{
    struct fields *fields = &table->fields;
    struct span *key = &fields->cells[1];
    const struct span *rest = fields->cells + fields->used - TWITTER_CELLS_AFTER_KEY;
    key->length = (size_t)(rest[-1].bytes + rest[-1].length - key->bytes);
    memmove(key + 1, rest, TWITTER_CELLS_AFTER_KEY * sizeof *rest);
    fields->count = fields->used = table->layout.width;
}

static bool check_width(struct table *table)
{
    const struct fields *fields = &table->fields;
    size_t width = table->layout.width;
    if (likely(fields->count >= width && fields->used <= width))
        return true;
    if (table->layout.twitter && table->layout.delimiter == ',' && fields->used > width) {
        rejoin_key(table);
        return true;
    }
    return fault_set(table->fault, "line %" PRIu64 ": expected %zu columns, but '%.*s' has %zu",
                     table->line.number, width, SPAN_SHOWN(table->line.text), fields->count);
}

static bool read_key(struct table *table, struct trace_request *request)
{
    struct span key = cell_of(table, TRACE_KEY);
    if (!key.length)
        return refuse(table, table->line.text, "has no key");
    if (!table->layout.spaces_in_keys)
        for (size_t at = 0; at < key.length; at++)
            if (unlikely((unsigned char)key.bytes[at] <= ' '))
                return refuse(table, key,
                              "has a blank in it, which no memcached key has; remove the line, or "
                              "say --format keys to take each line as it is");
    if (table->fields.quoted[table->layout.columns[TRACE_KEY]]) {
        size_t length = 0;
        for (size_t at = 0; at < key.length; at += key.bytes[at] == '"' ? 2 : 1)
            table->key[length++] = key.bytes[at];
        key = (struct span){table->key, length};
    }
    request->key = key.bytes;
    request->key_size = request->key_length = (uint32_t)key.length;
    return true;
}

static bool read_op(struct table *table, int *op)
{
    struct span cell = cell_of(table, TRACE_OP);
    for (size_t at = 0; at < COUNT_OF(operations); at++) {
        const char *name = operations[at].name;
        if (!strncasecmp(name, cell.bytes, cell.length) && !name[cell.length]) {
            *op = operations[at].op;
            return true;
        }
    }
    return refuse(table, cell,
                  "is not an operation such as get, set or delete; --op-column none makes every "
                  "line a read");
}

static bool read_whole(struct table *table, enum trace_column column, bool optional,
                       uint32_t *value, const char *cause)
{
    if (!table_has(table, column))
        return true;
    struct span cell = cell_of(table, column);
    return (optional && !cell.length) || fields_parse_whole(cell, value) ||
           refuse(table, cell, cause);
}

static bool read_time(struct table *table, double *time)
{
    struct span cell = cell_of(table, TRACE_TIME);
    if (!fields_parse_time(cell, time))
        return refuse(
            table, cell,
            "is not a time: write seconds or 2024-12-31T23:59:59, or say --time-column none");
    if (table->check_for_days && *time >= SPREADSHEET_2000 && *time < SPREADSHEET_2050)
        log_line(LOG_ALWAYS,
                 "line %" PRIu64 ": taking the time '%.*s' for seconds; if it is a spreadsheet's "
                 "count of days, save the column as 2024-12-31T23:59:59",
                 table->line.number, SPAN_SHOWN(cell));
    table->check_for_days = false;
    return true;
}

static bool read_details(struct table *table, struct trace_request *request)
{
    if (!read_whole(table, TRACE_SIZE, request->op == TRACE_DELETE, &request->value_size,
                    "is not a size: write whole bytes below 4 GB, without separators or units") ||
        !read_whole(table, TRACE_KEY_SIZE, true, &request->key_size,
                    "is not a key size: write whole bytes, without separators or units") ||
        !read_whole(table, TRACE_TTL, true, &request->ttl,
                    "is not a time to live: write whole seconds, without separators or units"))
        return false;
    if (table->layout.twitter && request->op == TRACE_GET && table_has(table, TRACE_SIZE) &&
        !request->value_size)
        request->op = TRACE_PROBE;
    return !table_has(table, TRACE_TIME) || read_time(table, &request->time);
}

static bool split_line(struct table *table, struct span trimmed)
{
    struct fields *fields = &table->fields;
    if (table->literal) {
        fields->cells[0] = trimmed;
        fields->count = fields->used = 1;
        return true;
    }
    const char *flaw = fields_split(table->line.text, table->layout.delimiter, fields);
    return !flaw || fault_set(table->fault, "line %" PRIu64 ": %s", table->line.number, flaw);
}

bool table_next(struct table *table, struct trace_request *request)
{
    while (text_next(table->text, &table->line)) {
        struct span text = text_trim(table->line.text);
        if (text.length == table->header_length && !memcmp(text.bytes, table->header, text.length))
            continue;
        if (!table->literal && layout_is_comment(text))
            continue;
        if (!split_line(table, text))
            return false;
        if (!table->fields.used)
            continue;
        int op = TRACE_GET;
        if (!check_width(table) || (table_has(table, TRACE_OP) && !read_op(table, &op)))
            return false;
        if (op == OP_SKIPPED)
            continue;
        *request = (struct trace_request){.op = (enum trace_op)op};
        return read_key(table, request) && read_details(table, request);
    }
    return false;
}
