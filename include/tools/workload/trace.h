/* Streams the requests of a trace, in any of the forms that nbq-sim(1) describes. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "tools/workload/cli.h"
#include "tools/workload/fault.h"

enum trace_op {
    TRACE_GET,
    TRACE_PROBE, /* a read whose miss brings no value: if one is stored, the trace says so */
    TRACE_SET,
    TRACE_ADD,
    TRACE_REPLACE, /* any write that needs the item to be there */
    TRACE_DELETE,
};

struct trace_request {
    const char *key; /* any bytes; lasts until the next request is read */
    uint32_t key_length;
    uint32_t key_size; /* of the real key, where the trace has a stand-in; else key_length */
    uint32_t value_size;
    uint32_t ttl; /* seconds; 0 is none */
    double time;  /* seconds from any origin */
    enum trace_op op;
};

enum trace_format {
    TRACE_AUTO,
    TRACE_KEYS,
    TRACE_CSV,
    TRACE_TWITTER,
    TRACE_ORACLE,
    TRACE_WATCH,
    TRACE_MEMCACHED_WATCH,
    TRACE_DUMP,
};

enum trace_header {
    TRACE_HEADER_AUTO,
    TRACE_HEADER_YES,
    TRACE_HEADER_NO,
};

enum trace_column {
    TRACE_KEY,
    TRACE_OP,
    TRACE_SIZE,
    TRACE_KEY_SIZE,
    TRACE_TTL,
    TRACE_TIME,
    TRACE_COUNT, /* the line stands for so many equal requests */
    TRACE_COLUMNS
};

/* Zero finds everything out from the file. */
struct trace_options {
    unsigned format;                    /* enum trace_format */
    unsigned header;                    /* enum trace_header */
    char delimiter;                     /* 0: find it */
    const char *columns[TRACE_COLUMNS]; /* a name, a number from 1, or "none" */
    unsigned ignored;                   /* a bit for each column that the caller has no use for */
    bool quiet;                         /* do not log how the file is read */
    const _Atomic bool *cancel;         /* see source_open() */
};

/* The command-line options that fill a struct trace_options. */
extern const struct cli_option trace_cli_options[];

struct trace;

/* "-" is standard input. Returns a descriptor, or -1. */
int trace_open_file(const char *path, struct fault *fault);
/* The path as messages show it. */
const char *trace_name(const char *path);

/* The descriptor stays the caller's. Faults, now and later, go to `fault`; they name the line or
 * record, but not the file. */
struct trace *trace_open(int fd, const struct trace_options *options, struct fault *fault);
void trace_close(struct trace *trace);

/* False at the end and on a fault. A trace without any request is a fault. */
bool trace_next(struct trace *trace, struct trace_request *request);

/* Fields of a request that the trace lacks are 0. Those that the caller ignores may be. */
bool trace_has(const struct trace *trace, enum trace_column column);

/* The share of the file that has been read; negative for a pipe. */
double trace_progress(const struct trace *trace);
