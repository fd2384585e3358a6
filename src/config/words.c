#include "config/words.h"

#include "base/failure.h"

static const char utf8_mark[] = "\xef\xbb\xbf";
static const char no_break_space[] = "\xc2\xa0";

static bool starts_with(const char *text, const char *prefix)
{
    return !strncmp(text, prefix, strlen(prefix));
}

/* A byte-order mark counts as white space, because files that were concatenated have such marks in
 * their middle. */
size_t words_blank_length(const char *text)
{
    if (starts_with(text, utf8_mark))
        return strlen(utf8_mark);
    if (starts_with(text, no_break_space))
        return strlen(no_break_space);
    return *text && strchr(" \t\f\v\x1a", *text);
}

char *words_skip_blanks(const char *text)
{
    while (words_blank_length(text))
        text += words_blank_length(text);
    return (char *)text;
}

bool words_split(struct words *words, char *line, struct buffer *error)
{
    *words = (struct words){.each = {""}, .count = 1};
    for (char *at = line;;) {
        at = words_skip_blanks(at);
        if (!*at || *at == '#')
            return true;
        if (words->count == WORDS_MAX)
            return FAIL(error, "too many words; put each flag on a line of its own");
        char *out = words->each[words->count++] = at;
        char quote = 0;
        for (; *at && (quote || (*at != '#' && !words_blank_length(at))); at++) {
            if (*at == quote)
                quote = 0;
            else if (!quote && (*at == '"' || *at == '\''))
                quote = *at;
            else if (*at == '\\' && quote != '\'' && at[1])
                *out++ = *++at;
            else
                *out++ = *at;
        }
        if (quote)
            return FAIL(error, "the quote %c is not closed", quote);
        size_t blank = words_blank_length(at);
        *out = '\0';
        if (!blank)
            return true;
        at += blank;
    }
}
