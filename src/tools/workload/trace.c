#include "tools/workload/trace.h"

#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/number.h"
#include "tools/workload/dump.h"
#include "tools/workload/events.h"
#include "tools/workload/pairs.h"
#include "tools/workload/table.h"

/* libCacheSim's oracleGeneral, little-endian. */
struct __attribute__((packed)) oracle_record {
    uint32_t time;
    uint64_t id;
    uint32_t size;
    int64_t next_use; /* the number of a later request; -1 or INT64_MAX for none */
};

enum {
    BLOCK_SIZE = 2048 * sizeof(struct oracle_record),
    RECORDS_SNIFFED = 64,
    CHATTER_MAX = 16, /* lines of a telnet session before the server's output */
    TAR_MAGIC_AT = 257,
};

struct trace {
    struct source *source;
    struct text *text; /* these two are NULL for oracleGeneral */
    struct reader *reader;
    struct fault *fault;
    uint64_t requests;
    char key[NUMBER_DIGITS_MAX];
    size_t start, end;
    char block[BLOCK_SIZE];
};

static bool parse_delimiter(const struct cli_option *option, const char *text, void *field,
                            struct fault *fault)
{
    (void)option;
    if (!strcmp(text, "tab") || !strcmp(text, "\\t"))
        text = "\t";
    else if (!strcmp(text, "space"))
        text = " ";
    *(char *)field = text[0];
    return (strlen(text) == 1 && !strchr("\"\r\n", text[0])) ||
           fault_set(fault, "expected one character, 'tab' or 'space'");
}

#define FIELD(name) .offset = offsetof(struct trace_options, name)

const struct cli_option trace_cli_options[] = {
    {"format", "auto|keys|csv|twitter|oracleGeneral|watch|memcached-watch|dump", cli_choice,
     FIELD(format), "the trace's form (auto: by its contents)"},
    {"delimiter", "CHAR", parse_delimiter, FIELD(delimiter), "between columns (by the contents)"},
    {"header", "auto|yes|no", cli_choice, FIELD(header), "whether a row of names comes first"},
    {"key-column", "COLUMN", cli_text, FIELD(columns[TRACE_KEY]),
     "a name, or a number from 1 (by the header)"},
    {"op-column", "COLUMN", cli_text, FIELD(columns[TRACE_OP]),
     "get, set, delete...; 'none' ignores a column"},
    {"size-column", "COLUMN", cli_text, FIELD(columns[TRACE_SIZE]), "bytes of the value"},
    {"key-size-column", "COLUMN", cli_text, FIELD(columns[TRACE_KEY_SIZE]),
     "bytes of the real key"},
    {"ttl-column", "COLUMN", cli_text, FIELD(columns[TRACE_TTL]), "seconds to live"},
    {"time-column", "COLUMN", cli_text, FIELD(columns[TRACE_TIME]), "seconds, or an ISO 8601 time"},
    {"count-column", "COLUMN", cli_text, FIELD(columns[TRACE_COUNT]),
     "how many requests the line stands for"},
    {0},
};

int trace_open_file(const char *path, struct fault *fault)
{
    int fd = strcmp(path, "-") ? open(path, O_RDONLY | O_CLOEXEC) : dup(STDIN_FILENO);
    if (fd < 0)
        fault_record(fault, "%s", strerror(errno));
    return fd;
}

const char *trace_name(const char *path)
{
    return strcmp(path, "-") ? path : "standard input";
}

static bool read_block(struct trace *trace)
{
    ssize_t got = source_read(trace->source, trace->block, BLOCK_SIZE);
    trace->start = 0;
    trace->end = got < 0 ? 0 : (size_t)got;
    return got >= 0;
}

/* No request has 24 equal bytes, but an unfinished download or an erased disk has. */
static bool is_blank(const struct oracle_record *record)
{
    return !memcmp(record, (const char *)record + 1, sizeof *record - 1);
}

/* oracleGeneral has no magic number. It is recognized by `next_use`, which in every record is
 * INT64_MAX or close to 0 for its 64 bits: text has no such bytes. */
static bool looks_like_oracle(struct span head)
{
    size_t count = MIN_OF(head.length / sizeof(struct oracle_record), RECORDS_SNIFFED);
    for (size_t at = 0; at < count; at++) {
        struct oracle_record record;
        memcpy(&record, head.bytes + at * sizeof record, sizeof record);
        int64_t next_use = (int64_t)le64toh((uint64_t)record.next_use);
        if (next_use != INT64_MAX && (next_use < -2 || next_use > INT64_C(1) << 40))
            return false;
    }
    return count && !text_encoding(head);
}

/* A server's output shows in its first line, after what telnet adds. */
static enum trace_format find_text_format(struct text *text)
{
    struct line lines[CHATTER_MAX];
    size_t count = text_peek(text, lines, CHATTER_MAX);
    for (size_t at = 0; at < count; at++) {
        struct span line = text_trim(lines[at].text);
        if (events_has_line(line) || pairs_starts(line, "skipped="))
            return TRACE_WATCH;
        if (dump_has_line(line))
            return TRACE_DUMP;
        if (!pairs_is_chatter(line))
            return TRACE_CSV;
    }
    /* Nothing but OK and END is the dump of an empty cache, and no list of those two keys. */
    return count && count < CHATTER_MAX ? TRACE_DUMP : TRACE_CSV;
}

static struct reader *open_reader(struct trace *trace, const struct trace_options *options)
{
    /* Lines such as "mg KEY" are no dump to a user who has named the key's column. */
    bool decided = options->format || options->columns[TRACE_KEY];
    switch (decided ? options->format : find_text_format(trace->text)) {
    case TRACE_WATCH:
    case TRACE_MEMCACHED_WATCH:
        return events_open(trace->text, options, trace->fault);
    case TRACE_DUMP:
        return dump_open(trace->text, options, trace->fault);
    default:
        return table_open(trace->text, options, trace->fault);
    }
}

static bool open_format(struct trace *trace, const struct trace_options *options)
{
    struct span head = {trace->block, trace->end};
    if (head.length > TAR_MAGIC_AT + 5 && !memcmp(head.bytes + TAR_MAGIC_AT, "ustar", 5) &&
        memchr(head.bytes, 0, TAR_MAGIC_AT))
        return fault_set(trace->fault, "this is a tar archive; pipe the trace in with tar -xOf");
    if (options->format == TRACE_ORACLE && head.length && !memchr(head.bytes, 0, head.length))
        return fault_set(trace->fault, "this is not oracleGeneral, which is binary");
    if (options->format == TRACE_ORACLE ||
        (options->format == TRACE_AUTO && looks_like_oracle(head)))
        return true;
    trace->text = text_open(trace->source, head, trace->fault);
    trace->reader = trace->text ? open_reader(trace, options) : NULL;
    return trace->reader != NULL;
}

struct trace *trace_open(int fd, const struct trace_options *options, struct fault *fault)
{
    struct trace *trace = calloc(1, sizeof *trace);
    if (!trace) {
        fault_record(fault, "out of memory");
        return NULL;
    }
    trace->fault = fault;
    trace->source = source_open(fd, options->cancel, fault);
    if (trace->source && read_block(trace) && open_format(trace, options))
        return trace;
    trace_close(trace);
    return NULL;
}

void trace_close(struct trace *trace)
{
    if (!trace)
        return;
    free(trace->reader);
    text_close(trace->text);
    source_close(trace->source);
    free(trace);
}

static bool next_record(struct trace *trace, struct trace_request *request)
{
    if (trace->start == trace->end && (!read_block(trace) || !trace->end))
        return false;
    struct oracle_record record;
    if (trace->end - trace->start < sizeof record)
        return fault_set(trace->fault,
                         "record %" PRIu64 " is truncated: it has %zu of oracleGeneral's %zu bytes",
                         trace->requests + 1, trace->end - trace->start, sizeof record);
    memcpy(&record, trace->block + trace->start, sizeof record);
    trace->start += sizeof record;
    if (is_blank(&record))
        return fault_set(trace->fault,
                         "record %" PRIu64 " is all %s: the file is damaged, or is no trace",
                         trace->requests + 1, record.id ? "one byte" : "zeros");
    uint32_t length = (uint32_t)(number_format(trace->key, le64toh(record.id)) - trace->key);
    *request = (struct trace_request){.key = trace->key,
                                      .key_length = length,
                                      .key_size = length,
                                      .value_size = le32toh(record.size),
                                      .time = le32toh(record.time)};
    return true;
}

bool trace_next(struct trace *trace, struct trace_request *request)
{
    if (trace->reader ? trace->reader->next(trace->reader, request) : next_record(trace, request)) {
        trace->requests++;
        return true;
    }
    return !trace->requests && fault_set(trace->fault, "there are no requests in it");
}

bool trace_has(const struct trace *trace, enum trace_column column)
{
    if (trace->reader)
        return trace->reader->columns >> column & 1;
    return column == TRACE_KEY || column == TRACE_SIZE || column == TRACE_TIME;
}

double trace_progress(const struct trace *trace)
{
    return source_progress(trace->source);
}
