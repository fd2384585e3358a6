#include "tools/workload/table.h"

#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "tools/workload/columns.h"
#include "tools/workload/operations.h"

enum {
    THREE_YEARS = 100000000,  /* in seconds, roughly */
    SPREADSHEET_2000 = 36526, /* those years' first days */
    SPREADSHEET_2050 = 54789,
    TWITTER_CELLS_AFTER_KEY = 5,
};

struct table {
    struct reader reader;
    struct text *text;
    struct fault *fault;
    struct layout layout;
    bool check_for_days;  /* warn if the first time looks like a spreadsheet's date */
    bool check_for_dates; /* warn if an expiry time is a date that cannot be used */
    bool literal;         /* each line is a key, whatever it holds */
    struct line line;
    struct fields fields;
    struct trace_request repeated;
    uint32_t repeats; /* that are still to come */
    size_t header_length;
    char header[TEXT_LINE_MAX]; /* to skip its repeats in files that were joined */
    char key[TEXT_LINE_MAX];
};

static void take_preamble(struct table *table, const struct sample *sample)
{
    const struct layout *layout = &table->layout;
    for (size_t at = 0; at < layout->preamble; at++) {
        struct span text = text_trim(sample->lines[at].text);
        bool header = layout->header && at + 1 == layout->preamble;
        if (header && layout->width > 1) {
            memcpy(table->header, text.bytes, text.length);
            table->header_length = text.length;
        } else if (!sample->options->quiet && !sample_is_comment(text)) {
            log_line(LOG_ALWAYS, "line %" PRIu64 ": skipping the %s '%.*s' (see --header)",
                     sample->lines[at].number, header ? "header" : "title", SPAN_SHOWN(text));
        }
        text_next(table->text, &table->line);
    }
}

static bool find_layout(struct table *table, const struct trace_options *options)
{
    struct sample sample = {.options = options};
    struct layout *layout = &table->layout;
    sample.count = text_peek(table->text, sample.lines, SAMPLE_LINES);
    if (!sample.count) {
        text_next(table->text, &table->line); /* finds the fault, if there is one */
        return fault_set(table->fault, "there are no requests in it");
    }
    if (!layout_detect(&sample, layout, table->fault))
        return false;
    unsigned unused = options->ignored & ~(1u << TRACE_KEY);
    for (unsigned column = 0; column < TRACE_COLUMNS; column++)
        if (layout->columns[column] != LAYOUT_ABSENT && !(unused >> column & 1))
            table->reader.columns |= 1u << column;
    if (table->reader.columns >> TRACE_OP & 1)
        unused &= ~(1u << TRACE_SIZE); /* see brings_no_value() */
    if (!options->quiet && layout->width > 1)
        columns_announce(&sample, layout, unused);
    take_preamble(table, &sample);
    return true;
}

/* Whether the column is there, and the caller wants it. */
static bool table_has(const struct table *table, enum trace_column column)
{
    return table->reader.columns >> column & 1;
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
    return operations_find(cell, op) ||
           refuse(table, cell,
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
    if (!fields_parse_time(cell, table->layout.time_units, time))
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

/* Traces give a read that found nothing the size 0. That is told even if sizes are not wanted. */
static bool brings_no_value(const struct table *table)
{
    uint32_t size;
    return table_has(table, TRACE_OP) && table->layout.columns[TRACE_SIZE] != LAYOUT_ABSENT &&
           fields_parse_whole(cell_of(table, TRACE_SIZE), &size) && !size;
}

/* The item expires at this moment. The request's own time, on the same clock, tells how long it
 * lives. */
static void expire_at(double moment, double now, struct trace_request *request)
{
    request->ttl = (uint32_t)MAX_OF(MIN_OF(ceil(moment - now), UINT32_MAX), 1);
    if (moment > now)
        return;
    if (request->op == TRACE_SET || request->op == TRACE_REPLACE)
        request->op = TRACE_DELETE;
    else if (request->op == TRACE_GET)
        request->op = TRACE_PROBE;
}

/* As in the protocol, the cell may be a duration or a moment. The request's time is read here even
 * if the caller does not want it. */
static bool read_ttl(struct table *table, struct trace_request *request)
{
    const struct layout *layout = &table->layout;
    if (!table_has(table, TRACE_TTL) || !cell_of(table, TRACE_TTL).length)
        return true;
    struct span cell = cell_of(table, TRACE_TTL);
    double expiry, now = 0;
    if (fields_parse_whole(cell, &request->ttl))
        expiry = request->ttl = (uint32_t)ceil(request->ttl / layout->ttl_units);
    else if (fields_parse_unix_time(cell, &expiry))
        request->ttl = (uint32_t)MIN_OF(expiry, UINT32_MAX);
    else
        return refuse(table, cell,
                      "is not a time to live: write whole seconds, without separators or units");
    if (expiry < THREE_YEARS && !(layout->ttl_is_moment && expiry))
        return true;

    bool timed = layout->columns[TRACE_TIME] != LAYOUT_ABSENT &&
                 fields_parse_time(cell_of(table, TRACE_TIME), layout->time_units, &now);
    bool is_date = expiry >= FIELDS_UNIX_2001;
    /* Some traces count from an epoch of their own. */
    bool follows_now = now >= THREE_YEARS && expiry >= now;
    if (follows_now || (is_date ? now >= FIELDS_UNIX_2001 : timed && layout->ttl_is_moment)) {
        expire_at(expiry, now, request);
    } else if (is_date && table->check_for_dates) {
        log_line(LOG_ALWAYS,
                 "line %" PRIu64 ": the expiry time '%.*s' is a Unix time, and the request has "
                 "none, so such items never expire",
                 table->line.number, SPAN_SHOWN(cell));
        table->check_for_dates = false;
    }
    return true;
}

static bool read_details(struct table *table, struct trace_request *request)
{
    if (!read_whole(table, TRACE_SIZE, request->op == TRACE_DELETE, &request->value_size,
                    "is not a size: write whole bytes below 4 GB, without separators or units") ||
        !read_whole(table, TRACE_KEY_SIZE, true, &request->key_size,
                    "is not a key size: write whole bytes, without separators or units"))
        return false;
    if (request->op == TRACE_GET && brings_no_value(table))
        request->op = TRACE_PROBE;
    return read_ttl(table, request) &&
           (!table_has(table, TRACE_TIME) || read_time(table, &request->time));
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

static bool read_line(struct table *table, struct trace_request *request, uint32_t *count)
{
    while (text_next(table->text, &table->line)) {
        struct span text = text_trim(table->line.text);
        if (text.length == table->header_length && !memcmp(text.bytes, table->header, text.length))
            continue;
        if (!table->literal && sample_is_comment(text))
            continue;
        if (!split_line(table, text))
            return false;
        if (!table->fields.used)
            continue;
        int op = TRACE_GET;
        if (!check_width(table) || (table_has(table, TRACE_OP) && !read_op(table, &op)))
            return false;
        if (op == OPERATION_SKIPPED)
            continue;
        *request = (struct trace_request){.op = (enum trace_op)op};
        *count = 1;
        return read_key(table, request) && read_details(table, request) &&
               read_whole(table, TRACE_COUNT, true, count,
                          "is not a count of requests; or say --count-column none");
    }
    return false;
}

static bool table_next(struct reader *reader, struct trace_request *request)
{
    struct table *table = (struct table *)reader;
    while (!table->repeats) {
        if (!read_line(table, &table->repeated, &table->repeats)) {
            table->repeats = 0;
            return false;
        }
    }
    table->repeats--;
    *request = table->repeated;
    return true;
}

struct reader *table_open(struct text *text, const struct trace_options *options,
                          struct fault *fault)
{
    struct table *table = calloc(1, sizeof *table);
    if (!table) {
        fault_record(fault, "out of memory");
        return NULL;
    }
    table->reader.next = table_next;
    table->text = text;
    table->fault = fault;
    table->check_for_days = table->check_for_dates = !options->quiet;
    table->literal = options->format == TRACE_KEYS;
    if (find_layout(table, options))
        return &table->reader;
    free(table);
    return NULL;
}
