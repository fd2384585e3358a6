/* Lines of text, however they were saved: UTF-8 or any other superset of ASCII, UTF-16 or UTF-32,
 * with or without a byte-order mark, ended by LF, CRLF or CR. Blank lines are left out. */
#pragma once

#include "tools/workload/source.h"

enum {
    TEXT_LINE_MAX = 64 << 10
};

struct span {
    const char *bytes;
    size_t length;
};

struct line {
    struct span text; /* without its end; not trimmed */
    uint64_t number;  /* as an editor counts */
};

struct text;

/* The encoding that a file's first bytes show, by iconv's name; NULL for a superset of ASCII. */
const char *text_encoding(struct span head);

/* `head`, at most TEXT_LINE_MAX bytes, has already been read from the source. */
struct text *text_open(struct source *source, struct span head, struct fault *fault);
void text_close(struct text *text);

/* False at the end and on a fault. The line lasts until the next call. */
bool text_next(struct text *text, struct line *line);

/* Returns up to `most` of the next lines without consuming them. It returns 0 only at the end or on
 * a fault. */
size_t text_peek(struct text *text, struct line *lines, size_t most);

/* Without spaces, tabs, no-break spaces and byte-order marks at either end. */
struct span text_trim(struct span span);

bool text_equal(struct span one, struct span other);

/* For messages: printf("%.*s", SPAN_SHOWN(span)). */
#define SPAN_SHOWN(span) (int)MIN_OF((span).length, 60), (span).bytes
