#include "config/conf_file.h"

#include <errno.h>
#include <iconv.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/failure.h"
#include "config/flags.h"
#include "config/variables.h"
#include "config/words.h"

struct reader {
    struct options *options;
    const char *name;
    struct variables variables;
    struct buffer *error;
};

static bool set_log_file(struct reader *reader, const char *path)
{
    reader->options->log_file = options_keep(reader->options, path, strlen(path));
    return reader->options->log_file || FAIL(reader->error, "out of memory");
}

/* Start scripts gave OPTIONS to a shell, so it often ends with `>> FILE 2>&1`. */
static bool take_redirections(struct reader *reader, struct words *words)
{
    int kept = 1;
    for (int at = 1; at < words->count; at++) {
        char *word = words->each[at], *arrow = word + (*word && strchr("12&", *word));
        if (*arrow != '>') {
            words->each[kept++] = word;
            continue;
        }
        const char *target = arrow + strspn(arrow, ">");
        if (!*target && !(target = words->each[++at]))
            return FAIL(reader->error, "%s: give a file for the log", word);
        if (*target != '&' && !set_log_file(reader, target))
            return false;
    }
    words->each[words->count = kept] = NULL;
    return true;
}

static bool apply_words(struct reader *reader, struct words *words)
{
    struct options *options = reader->options;
    enum options_action action = options->action;
    bool daemon = options->daemon;
    const char *config_file = options->config_file;
    if (!flags_apply(options, words->count, words->each, reader->error))
        return false;
    options->action = action;
    options->daemon = daemon;
    return options->config_file == config_file ||
           FAIL(reader->error, "--config: one file cannot name another; copy its lines here");
}

static bool apply_variable(struct reader *reader, const struct variable *variable, const char *flag)
{
    char *value = options_keep(reader->options, variable->value.bytes, variable->value.length);
    if (!value)
        return FAIL(reader->error, "out of memory");
    if (!*words_skip_blanks(value))
        return true;
    if (!flag) {
        options_warn(reader->options, "%s:%u: ignoring %s, which is no variable of memcached's",
                     reader->name, variable->line, variable->name);
        return true;
    }
    struct words words = {.each = {"", (char *)flag, value}, .count = 3};
    return (*flag ||
            (words_split(&words, value, reader->error) && take_redirections(reader, &words))) &&
           apply_words(reader, &words);
}

/* Variables take effect at the end, or before a line of flags, because the last assignment to each
 * is the one that counts, and OPTIONS overrides the others wherever it stands. */
static bool apply_variables(struct reader *reader)
{
    const char *flag;
    for (const struct variable *variable; (variable = variables_take(&reader->variables, &flag));) {
        size_t mark = reader->error->length;
        buffer_printf(reader->error, "%s:%u: %s: ", reader->name, variable->line, variable->name);
        if (!apply_variable(reader, variable, flag))
            return false;
        reader->error->length = mark;
    }
    return true;
}

static bool read_flags(struct reader *reader, char *line)
{
    struct words words;
    if (!words_split(&words, line, reader->error))
        return false;
    if (words.count == 1 || strcmp(words.each[1], "logfile") != 0)
        return apply_words(reader, &words);
    return words.count == 3 ? set_log_file(reader, words.each[2])
                            : FAIL(reader->error, "logfile: give one file name");
}

/* Reads an assignment or the rest of a line, and moves behind it. */
static bool read_statement(struct reader *reader, char **text, unsigned *number)
{
    char *start = words_skip_blanks(*text);
    bool assigns = variables_is_assignment(start);
    bool has_flags = !assigns && !strchr("#;\n", *start);
    if (has_flags && !apply_variables(reader))
        return false;

    size_t mark = reader->error->length;
    buffer_printf(reader->error, "%s:%u: ", reader->name, *number);
    if (assigns) {
        if (!variables_assign(&reader->variables, text, *number, reader->error))
            return false;
        for (; start < *text; start++)
            *number += *start == '\n';
    } else {
        strsep(text, "\n");
        ++*number;
        if (has_flags && !read_flags(reader, start))
            return false;
    }
    reader->error->length = mark;
    return true;
}

/* Turns CRLF and CR into LF. */
static bool unify_line_ends(const char *name, char *text, size_t length, struct buffer *error)
{
    char *out = text;
    unsigned number = 1;
    for (size_t at = 0; at < length; at++) {
        if (!text[at])
            return FAIL(error, "%s:%u: a NUL byte; save the file as UTF-8 text", name, number);
        if (text[at] == '\r' && text[at + 1] == '\n')
            continue;
        *out = (char)(text[at] == '\r' ? '\n' : text[at]);
        number += *out++ == '\n';
    }
    *out = '\0';
    return true;
}

static bool read_lines(struct options *options, const char *name, char *text, size_t length,
                       struct buffer *error)
{
    struct reader reader = {.options = options, .name = name, .error = error};
    bool valid = unify_line_ends(name, text, length, error);
    for (unsigned number = 1; valid && text;)
        valid = read_statement(&reader, &text, &number);
    valid = valid && apply_variables(&reader);
    variables_free(&reader.variables);
    return valid;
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
