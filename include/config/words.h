/* Words and white space in configuration files. */
#pragma once

#include "base/buffer.h"

enum {
    WORDS_MAX = 128
};

/* As argv: the words start at each[1], and NULL follows them. */
struct words {
    char *each[WORDS_MAX + 1];
    int count; /* with each[0] */
};

/* Returns the length of the white space character at `text`, or 0. A line end is none. */
size_t words_blank_length(const char *text);
char *words_skip_blanks(const char *text);

/* Splits a line in place, with a shell's quotes, backslashes and comments. On failure appends the
 * cause to `error`. */
bool words_split(struct words *words, char *line, struct buffer *error);
