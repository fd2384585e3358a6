/* A command line cut into words, for the parsers and the admin commands, and what the parsers
 * share. As in memcached, only spaces separate words: a key may hold any other byte. */
#pragma once

#include <string.h>

#include "base/number.h"
#include "protocol/parser.h"

enum {
    LINE_WORDS_MAX = 21,            /* one more than any command takes */
    LINE_VALUE_MAX = INT32_MAX - 2, /* a line with a longer value is malformed, as in memcached */
};

struct word {
    const char *bytes;
    size_t length;
};

struct line {
    const char *next; /* the first byte after the line; NULL if it has not ended */
    size_t count;     /* words beyond LINE_WORDS_MAX are left out */
    struct word words[LINE_WORDS_MAX];
};

/* Splits the line at `input->at` into words. Returns false if it does not end within the input and
 * within PARSER_LINE_MAX. Even then it lists the words that are complete so far. */
bool line_split(const struct input *input, struct line *line);

/* Lists up to `most` words of a line that has ended and is not empty, from the last one backwards,
 * however many it has. Returns their number. */
size_t line_last_words(const struct line *line, struct word *words, size_t most);

/* Whether the last word names a version of HTTP. */
bool line_is_http(const struct line *line);

static inline bool word_is(struct word word, const char *text)
{
    return word.length == strlen(text) && memcmp(word.bytes, text, word.length) == 0;
}

bool word_to_u64(struct word word, uint64_t *value);
bool word_to_u32(struct word word, uint32_t *value);
bool word_to_exptime(struct word word, int64_t *exptime);
bool word_to_length(struct word word, uint32_t *length);

/* Turns the request into one that needs nothing but a reply with this status. Returns true, so that
 * a parser can end with `return request_answer(...)`. */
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

/* Takes the `value_length` bytes and the line end that follow a store's line at `input->at`. If the
 * value is too large, or the owner has given up on it, the parser will skip them instead. While
 * they are incomplete, it returns false and moves `input->at` back to the start of the line. */
bool line_take_value(struct parser *parser, struct input *input, struct request *request);
