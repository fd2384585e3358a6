/* A command line cut into words, and what the text and meta parsers share. Private to
 * src/protocol. As in memcached, only spaces part words, and a NUL hides the rest of its line. */
#pragma once

#include <string.h>

#include "base/number.h"
#include "protocol/parser.h"

enum {
    LINE_WORDS_MAX = 20 /* one more than any command takes */
};

struct word {
    const char *bytes;
    size_t length;
};

struct line {
    const char *next; /* behind the line end */
    size_t count;     /* words beyond LINE_WORDS_MAX are left out */
    struct word words[LINE_WORDS_MAX];
};

/* Cuts the line at `input->at`. Returns false if it does not end within the input and within
 * PARSER_LINE_MAX; the words so far that a space has ended are listed even then. */
bool line_split(const struct input *input, struct line *line);

/* Whether the last word names a version of HTTP. */
bool line_is_http(const struct line *line);

static inline bool word_is(struct word word, const char *text)
{
    return word.length == strlen(text) && memcmp(word.bytes, text, word.length) == 0;
}

/* These read numbers as memcached does, which keeps the low half of one too wide for 32 bits. */
bool word_to_u64(struct word word, uint64_t *value);
bool word_to_u32(struct word word, uint32_t *value);
bool word_to_exptime(struct word word, int64_t *exptime);
/* But a length that is too wide is refused. */
bool word_to_length(struct word word, uint32_t *length);

/* Makes the request one that is only answered. Returns true, as a parser does that has one. */
static inline bool request_answer(struct request *request, enum status status)
{
    request->command = COMMAND_ANSWER;
    request->status = (uint8_t)status;
    return true;
}

static inline bool request_close(struct request *request, enum status status)
{
    request->command = COMMAND_CLOSE;
    request->status = (uint8_t)status;
    return true;
}

/* Takes the `value_length` bytes and the line end that follow a store's line at `input->at`, or
 * arranges to skip them. Returns false, with the line given back, while they are incomplete. */
bool line_take_value(struct parser *parser, struct input *input, struct request *request);

/* As parser_next(), for each dialect. They find `start` set. */
bool text_parse(struct parser *parser, struct input *input, struct request *request);
bool binary_parse(struct parser *parser, struct input *input, struct request *request);
/* Finds the command set too, and the line consumed. */
bool meta_parse(struct parser *parser, struct input *input, const struct line *line,
                struct request *request);
