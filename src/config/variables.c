#include "config/variables.h"

#include "base/failure.h"
#include "config/words.h"

static const struct {
    const char *name, *flag;
} meanings[] = {
    {"PORT", "-p"},           {"USER", "-u"},  {"CACHESIZE", "-m"},      {"MAXCONN", "-c"},
    {"MEMCACHED_USER", "-u"}, {"OPTIONS", ""}, {"MEMCACHED_PARAMS", ""},
};

void variables_free(struct variables *variables)
{
    for (unsigned at = 0; at < variables->count; at++)
        buffer_free(&variables->each[at].value);
}

static struct variable *find(struct variables *variables, const char *name, size_t length)
{
    for (unsigned at = 0; at < variables->count; at++) {
        struct variable *variable = &variables->each[at];
        if (strlen(variable->name) == length && !memcmp(variable->name, name, length))
            return variable;
    }
    return NULL;
}

static bool has_meaning(const struct variable *variable)
{
    for (size_t at = 0; at < COUNT_OF(meanings); at++) {
        if (!strcmp(variable->name, meanings[at].name))
            return true;
    }
    return false;
}

/* Capitals alone, so that the name=value of -o is never taken for an assignment. */
static size_t name_length(const char *text)
{
    return strspn(text, "ABCDEFGHIJKLMNOPQRSTUVWXYZ_0123456789");
}

static char *skip_export(const char *text)
{
    static const char word[] = "export";
    size_t length = strlen(word);
    text = words_skip_blanks(text);
    bool exported = !strncmp(text, word, length) && words_blank_length(text + length);
    return words_skip_blanks(exported ? text + length : text);
}

bool variables_is_assignment(const char *text)
{
    const char *name = skip_export(text);
    size_t length = name_length(name);
    return length && length <= VARIABLE_NAME_MAX && *words_skip_blanks(name + length) == '=';
}

/* `*text` is at the $ of $NAME or ${NAME}. */
static bool expand(struct variables *variables, char **text, struct buffer *value,
                   struct buffer *error)
{
    bool braces = (*text)[1] == '{';
    char *name = *text + 1 + braces;
    size_t length = name_length(name);
    struct variable *variable = find(variables, name, length);
    if (!variable || (braces && name[length] != '}'))
        return FAIL(error, "%.*s: only variables that are set above can be used; write the value",
                    (int)MIN_OF(strcspn(*text, " \"\n"), VARIABLE_NAME_MAX), *text);
    variable->pending &= has_meaning(variable);
    buffer_append_text(value, variable->value.bytes);
    *text = name + length + braces;
    return true;
}

/* Outside quotes a value goes on over blanks, as it does for systemd, and so it ends only with the
 * line, a comment, or another assignment. */
static bool ends_value(const char *text)
{
    const char *next = words_skip_blanks(text);
    bool separated = next > text || *next == ';';
    if (*next == ';')
        next = words_skip_blanks(next + 1);
    return !*next || *next == '\n' || *next == '#' || (separated && variables_is_assignment(next));
}

static bool read_value(struct variables *variables, char **text, struct buffer *value,
                       struct buffer *error)
{
    char *at = *text, quote = 0;
    while (quote || !ends_value(at)) {
        if (!*at)
            return FAIL(error, "the quote %c is not closed", quote);
        if (*at == quote || (!quote && (*at == '"' || *at == '\''))) {
            quote ^= *at++;
        } else if (*at == '$' && quote != '\'') {
            if (!expand(variables, &at, value, error))
                return false;
        } else if (*at == '\\' && quote != '\'' && at[1] && strchr("\n\"$\\", at[1])) {
            buffer_append(value, at + 1, at[1] != '\n');
            at += 2;
        } else {
            buffer_append(value, *at == '\n' ? " " : at, 1);
            at++;
        }
        if (value->length > VARIABLE_VALUE_MAX)
            return FAIL(error, "the value is over 16 KB; is a quote missing?");
    }
    at = words_skip_blanks(at);
    *text = at + (*at == ';');
    buffer_append(value, "", 1);
    return !value->failed || FAIL(error, "out of memory");
}

bool variables_assign(struct variables *variables, char **text, unsigned line, struct buffer *error)
{
    assert(variables_is_assignment(*text));
    const char *name = skip_export(*text);
    size_t length = name_length(name);
    struct variable *variable = find(variables, name, length);
    if (!variable && variables->count == VARIABLES_MAX)
        return FAIL(error, "over %d variables", VARIABLES_MAX);

    struct buffer value = {0};
    *text = words_skip_blanks(words_skip_blanks(name + length) + 1);
    if (!read_value(variables, text, &value, error)) {
        buffer_free(&value);
        return false;
    }
    if (!variable) {
        variable = &variables->each[variables->count++];
        memcpy(variable->name, name, length);
    }
    buffer_free(&variable->value);
    variable->value = value;
    variable->line = line;
    variable->pending = true;
    return true;
}

static bool take(struct variable *variable)
{
    if (!variable || !variable->pending)
        return false;
    variable->pending = false;
    return true;
}

const struct variable *variables_take(struct variables *variables, const char **flag)
{
    for (size_t at = 0; at < COUNT_OF(meanings); at++) {
        struct variable *variable = find(variables, meanings[at].name, strlen(meanings[at].name));
        *flag = meanings[at].flag;
        if (take(variable))
            return variable;
    }
    *flag = NULL;
    for (unsigned at = 0; at < variables->count; at++) {
        if (take(&variables->each[at]))
            return &variables->each[at];
    }
    return NULL;
}
