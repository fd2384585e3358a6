#include "config/conf_file.h"

#include <errno.h>
#include <iconv.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/failure.h"
#include "config/flags.h"

enum {
    WORDS_MAX = 128
};

static const char utf8_mark[] = "\xef\xbb\xbf";
static const char no_break_space[] = "\xc2\xa0";

static bool starts_with(const char *text, const char *prefix)
{
    return !strncmp(text, prefix, strlen(prefix));
}

/* Returns the length of the white space character at `text`, or 0. A byte-order mark counts as one,
 * because files that were concatenated have such marks in their middle. */
static size_t blank_length(const char *text)
{
    if (starts_with(text, utf8_mark))
        return strlen(utf8_mark);
    if (starts_with(text, no_break_space))
        return strlen(no_break_space);
    return *text && strchr(" \t\f\v\x1a", *text);
}

/* Splits a line into words, in place. They are stored from words[1] on, as in argv. */
static bool split_line(char *line, char **words, int *count, struct buffer *error)
{
    for (char *at = line;;) {
        while (blank_length(at))
            at += blank_length(at);
        if (!*at || *at == '#')
            return true;
        if (*count == WORDS_MAX)
            return FAIL(error, "too many words; put each flag on a line of its own");
        char *out = words[(*count)++] = at;
        char quote = 0;
        for (; *at && (quote || (*at != '#' && !blank_length(at))); at++) {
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
        size_t blank = blank_length(at);
        *out = '\0';
        if (!blank)
            return true;
        at += blank;
    }
}

static bool read_line(struct options *options, char *line, struct buffer *error)
{
    char *words[WORDS_MAX + 1] = {""};
    int count = 1;
    if (!split_line(line, words, &count, error))
        return false;
    if (count == 1)
        return true;
    if (!strcmp(words[1], "logfile")) {
        if (count != 3)
            return FAIL(error, "logfile: give one file name");
        options->log_file = options_keep(options, words[2], strlen(words[2]));
        return options->log_file || FAIL(error, "out of memory");
    }

    enum options_action action = options->action;
    bool daemon = options->daemon;
    const char *config_file = options->config_file;
    if (!flags_apply(options, count, words, error))
        return false;
    options->action = action;
    options->daemon = daemon;
    return options->config_file == config_file ||
           FAIL(error, "--config: one file cannot name another; copy its lines here");
}

static bool read_lines(struct options *options, const char *name, char *text, size_t length,
                       struct buffer *error)
{
    const char *end = text + length;
    for (unsigned number = 1; text < end; number++) {
        size_t mark = error->length;
        buffer_printf(error, "%s:%u: ", name, number);
        char *stop = text + strcspn(text, "\r\n");
        if (stop < end && !*stop)
            return FAIL(error, "a NUL byte; save the file as UTF-8 text");
        char *next = stop + (stop[0] == '\r' && stop[1] == '\n' ? 2 : 1);
        *stop = '\0';
        if (!read_line(options, text, error))
            return false;
        error->length = mark;
        text = next;
    }
    return true;
}

/* `*room` is the size of `text` before, and what is left of it after. */
static bool decode_utf16(const char *bytes, size_t length, char *text, size_t *room)
{
    iconv_t decoder = iconv_open("UTF-8", "UTF-16");
    if ((intptr_t)decoder == -1)
        return false;
    bool whole = iconv(decoder, (char **)&bytes, &length, &text, room) != (size_t)-1;
    iconv_close(decoder);
    return whole;
}

bool conf_file_apply(struct options *options, const char *name, const char *bytes, size_t length,
                     struct buffer *error)
{
    if (length > CONF_FILE_BYTES_MAX)
        return FAIL(error, "%s: over 1 MB, which is too long for a configuration file", name);
    size_t size = 2 * length, room = size;
    char *text = calloc(size + 1, 1);
    if (!text)
        return FAIL(error, "%s: out of memory", name);

    bool valid = true;
    if (length >= 2 && (!memcmp(bytes, "\xff\xfe", 2) || !memcmp(bytes, "\xfe\xff", 2))) {
        valid = decode_utf16(bytes, length, text, &room) ||
                FAIL(error, "%s: cannot read it as UTF-16; save the file as UTF-8 text", name);
        length = size - room;
    } else if (length) {
        memcpy(text, bytes, length);
    }
    valid = valid && read_lines(options, name, text, length, error);
    free(text);
    return valid;
}

bool conf_file_load(struct options *options, const char *path, struct buffer *error)
{
    FILE *file = fopen(path, "re");
    char *bytes = file ? malloc(CONF_FILE_BYTES_MAX + 1) : NULL;
    size_t length = bytes ? fread(bytes, 1, CONF_FILE_BYTES_MAX + 1, file) : 0;
    bool done = bytes && !ferror(file) ? conf_file_apply(options, path, bytes, length, error)
                                       : FAIL(error, "--config %s: %s", path, strerror(errno));
    free(bytes);
    if (file)
        fclose(file);
    return done;
}
