#include "tools/workload/text.h"

#include <assert.h>
#include <errno.h>
#include <iconv.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

enum {
    WINDOW = 4 * TEXT_LINE_MAX,
    CHARACTER_MAX = 4,
    DOS_END_OF_FILE = 0x1a,
    UNICODE_MAX = 0x10ffff,
};

struct cursor {
    size_t at;
    uint64_t lines; /* that end before `at` */
};

struct text {
    struct source *source;
    struct fault *fault;
    struct cursor cursor;
    size_t end;
    bool drained; /* the window holds all that is left */

    const char *encoding;
    iconv_t converter;
    bool undecodable; /* the window ends at bytes that are no character */
    size_t raw_length;
    char raw[TEXT_LINE_MAX];
    char window[WINDOW];
};

static uint32_t unit_at(const char *bytes, size_t width, bool big_endian)
{
    uint32_t unit = 0;
    for (size_t at = 0; at < width; at++)
        unit = unit << 8 | (unsigned char)bytes[big_endian ? at : width - 1 - at];
    return unit;
}

/* Text has no NUL character. Without a mark, it must also be mostly ASCII. */
static bool is_encoded(struct span head, size_t width, bool big_endian)
{
    size_t units = head.length / width, ascii = 0;
    for (size_t at = 0; at < units; at++) {
        uint32_t unit = unit_at(head.bytes + at * width, width, big_endian);
        if (unit == 0 || unit > UNICODE_MAX)
            return false;
        ascii += unit < 0x80;
    }
    return units && (unit_at(head.bytes, width, big_endian) == 0xfeff || ascii > units / 2);
}

const char *text_encoding(struct span head)
{
    static const struct {
        const char *name;
        size_t width;
        bool big_endian;
    } encodings[] = {
        {"UTF-32LE", 4, false},
        {"UTF-32BE", 4, true},
        {"UTF-16LE", 2, false},
        {"UTF-16BE", 2, true},
    };
    for (size_t at = 0; at < COUNT_OF(encodings); at++)
        if (is_encoded(head, encodings[at].width, encodings[at].big_endian))
            return encodings[at].name;
    return NULL;
}

static bool fill_converted(struct text *text)
{
    while (!text->drained && !text->undecodable && WINDOW - text->end >= CHARACTER_MAX) {
        size_t wanted = sizeof text->raw - text->raw_length;
        ssize_t got = source_read(text->source, text->raw + text->raw_length, wanted);
        if (got < 0)
            return false;
        text->raw_length += (size_t)got;
        char *in = text->raw, *out = text->window + text->end;
        size_t room = WINDOW - text->end;
        bool stopped = iconv(text->converter, &in, &text->raw_length, &out, &room) == (size_t)-1;
        bool last = (size_t)got < wanted;
        text->undecodable = stopped && (errno == EILSEQ || (errno == EINVAL && last));
        text->drained = last && !stopped;
        text->end = WINDOW - room;
        memmove(text->raw, in, text->raw_length);
    }
    return true;
}

static bool fill(struct text *text)
{
    text->end -= text->cursor.at;
    memmove(text->window, text->window + text->cursor.at, text->end);
    text->cursor.at = 0;
    if (text->encoding)
        return fill_converted(text);
    ssize_t got = source_read(text->source, text->window + text->end, WINDOW - text->end);
    if (got < 0)
        return false;
    text->end += (size_t)got;
    text->drained = text->end < WINDOW;
    return true;
}

struct text *text_open(struct source *source, struct span head, struct fault *fault)
{
    assert(head.length <= TEXT_LINE_MAX);
    struct text *text = calloc(1, sizeof *text);
    if (!text) {
        fault_record(fault, "out of memory");
        return NULL;
    }
    text->source = source;
    text->fault = fault;
    text->encoding = text_encoding(head);
    if (text->encoding) {
        text->converter = iconv_open("UTF-8", text->encoding);
        if ((intptr_t)text->converter == -1) {
            fault_record(fault, "this system cannot read %s; save it as UTF-8", text->encoding);
            free(text);
            return NULL;
        }
    }
    memcpy(text->encoding ? text->raw : text->window, head.bytes, head.length);
    *(text->encoding ? &text->raw_length : &text->end) = head.length;
    if (fill(text))
        return text;
    text_close(text);
    return NULL;
}

void text_close(struct text *text)
{
    if (text && text->encoding)
        iconv_close(text->converter);
    free(text);
}

static const struct span blanks[] = {
    {" ", 1}, {"\t", 1}, {"\xc2\xa0", 2}, {"\xef\xbb\xbf", 3}, {"\xe2\x80\x8b", 3},
};

static size_t blank_at(struct span span, bool at_end)
{
    for (size_t at = 0; at < COUNT_OF(blanks); at++) {
        size_t length = blanks[at].length;
        if (span.length >= length &&
            !memcmp(span.bytes + (at_end ? span.length - length : 0), blanks[at].bytes, length))
            return length;
    }
    return 0;
}

static bool is_graphic(char byte)
{
    return byte > ' ' && byte <= '~';
}

struct span text_trim(struct span span)
{
    if (likely(span.length && is_graphic(span.bytes[0]) && is_graphic(span.bytes[span.length - 1])))
        return span;
    for (size_t length; (length = blank_at(span, false)); span.length -= length)
        span.bytes += length;
    for (size_t length; (length = blank_at(span, true));)
        span.length -= length;
    return span;
}

bool text_equal(struct span one, struct span other)
{
    return one.length == other.length && !memcmp(one.bytes, other.bytes, one.length);
}

/* The first control byte other than a tab, or the end. */
static size_t find_control(const struct text *text, size_t at)
{
    const uint64_t ones = UINT64_MAX / 255;
    for (uint64_t word; at + sizeof word <= text->end; at += sizeof word) {
        memcpy(&word, text->window + at, sizeof word);
        if ((word - ones * ' ') & ~word & ones * 0x80)
            break;
    }
    while (at < text->end && ((unsigned char)text->window[at] >= ' ' || text->window[at] == '\t'))
        at++;
    return at;
}

enum scan {
    SCAN_LINE,
    SCAN_EXHAUSTED,
    SCAN_TOO_LONG,
    SCAN_BINARY,
};

static enum scan scan(const struct text *text, struct cursor *cursor, struct line *line)
{
    while (cursor->at < text->end) {
        size_t stop = find_control(text, cursor->at);
        *line = (struct line){{text->window + cursor->at, stop - cursor->at}, cursor->lines + 1};
        if (line->text.length > TEXT_LINE_MAX)
            return SCAN_TOO_LONG;
        if (stop < text->end) {
            char ending = text->window[stop++];
            if (ending != '\n' && ending != '\r' && ending != DOS_END_OF_FILE)
                return SCAN_BINARY;
            if (ending == '\r' && stop == text->end && !text->drained)
                break; /* a line feed may follow */
            stop += ending == '\r' && stop < text->end && text->window[stop] == '\n';
        } else if (!text->drained) {
            break;
        }
        *cursor = (struct cursor){stop, line->number};
        if (text_trim(line->text).length)
            return SCAN_LINE;
    }
    return SCAN_EXHAUSTED;
}

bool text_next(struct text *text, struct line *line)
{
    for (;;) {
        enum scan found = scan(text, &text->cursor, line);
        if (likely(found == SCAN_LINE))
            return true;
        uint64_t number = text->cursor.lines + 1;
        if (found == SCAN_TOO_LONG)
            return fault_set(text->fault, "line %" PRIu64 ": longer than %d bytes, so no request",
                             number, TEXT_LINE_MAX);
        if (found == SCAN_BINARY)
            return fault_set(text->fault,
                             "line %" PRIu64 ": byte 0x%02x is not text: the file is damaged, "
                             "mixes encodings, or is in an unknown format (see --format)",
                             number, line->text.bytes[line->text.length]);
        if (text->undecodable)
            return fault_set(text->fault,
                             "line %" PRIu64 ": not valid %s: the file is damaged or truncated",
                             number, text->encoding);
        if (text->drained || !fill(text))
            return false;
    }
}

size_t text_peek(struct text *text, struct line *lines, size_t most)
{
    struct cursor cursor = text->cursor;
    /* Blank lines may fill whole windows. */
    while (scan(text, &cursor, lines) == SCAN_EXHAUSTED && !text->drained && !text->undecodable) {
        text->cursor = cursor;
        if (!fill(text))
            return 0;
        cursor = text->cursor;
    }
    cursor = text->cursor;
    size_t count = 0;
    while (count < most && scan(text, &cursor, &lines[count]) == SCAN_LINE)
        count++;
    return count;
}
