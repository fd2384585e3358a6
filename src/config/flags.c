#include "config/flags.h"

#include <assert.h>
#include <getopt.h>

#include "base/failure.h"
#include "config/table.h"

enum {
    FLAGS_MAX = 64,
    NOT_A_FLAG = 1,       /* getopt's code for any other word */
    FIRST_ROW_CODE = 256, /* getopt's code for a long name is this plus the number of its row */
};

static const struct option_row *find_flag(int code)
{
    if (code >= FIRST_ROW_CODE)
        return &option_flags[code - FIRST_ROW_CODE];
    for (const struct option_row *row = option_flags; code && row->name; row++) {
        if (row->letter == code)
            return row;
    }
    return NULL;
}

static void name_flag(int code, const struct option_row *row, struct buffer *error)
{
    if (code >= FIRST_ROW_CODE)
        buffer_printf(error, "--%s", row->name);
    else
        buffer_printf(error, "-%c", code);
}

static bool is_blank(const char *text)
{
    return !text[strspn(text, " \t\r\n")];
}

static bool apply_flag(struct options *options, int code, const char *value, struct buffer *error)
{
    const struct option_row *row = find_flag(code);
    size_t mark = error->length;
    name_flag(code, row, error);
    if (value && *value && row->type == &option_list)
        buffer_append_text(error, " "); /* the list names the entry at fault */
    else
        buffer_printf(error, "%s%.200s: ", value ? " " : "", value ? value : "");
    if (!option_apply(options, row, value, error))
        return false;
    error->length = mark;
    return true;
}

/* `word` is the one that getopt was reading. */
static bool refuse_flag(const char *word, struct buffer *error)
{
    const struct option_row *row = find_flag(optopt);
    if (!row && optopt > ' ' && optopt < 0x7f)
        return FAIL(error, "-%c: no such flag; --help lists them", optopt);
    if (!row)
        return FAIL(error, "%.200s: no such flag; --help lists them", word);
    name_flag(optopt, row, error);
    return row->argument ? FAIL(error, ": needs a value (%s)", row->argument)
                         : FAIL(error, ": takes no value");
}

/* memcached passes over such words in silence, so deployments have come to contain them. An empty
 * one is what a template leaves of a setting that is off. */
static bool pass_over(struct options *options, const char *word, struct buffer *error)
{
    if (is_blank(word))
        return true;
    if (!options->as_memcached)
        return FAIL(error, "%.200s: not a flag, nor the value of one; --help lists them", word);
    options_warn(options, "ignoring %.200s, which is not a flag, nor the value of one", word);
    return true;
}

bool flags_apply(struct options *options, int count, char **words, struct buffer *error)
{
    assert(count >= 0 && !words[count]);
    struct option names[FLAGS_MAX + 1] = {0};
    char letters[2 * FLAGS_MAX + 3] = "-:";
    char *end = letters + strlen(letters);
    for (int at = 0; option_flags[at].name; at++) {
        assert(at < FLAGS_MAX);
        const struct option_row *row = &option_flags[at];
        names[at] = (struct option){row->name, row->argument != NULL, NULL, FIRST_ROW_CODE + at};
        if (row->letter)
            *end++ = row->letter;
        if (row->letter && row->argument)
            *end++ = ':';
    }

    for (optind = 0;;) {
        const char *word = words[MAX_OF(optind, 1)];
        int code = getopt_long(count, words, letters, names, NULL);
        if (code == -1)
            break;
        if (code == '?' || code == ':')
            return refuse_flag(word, error);
        if (code == NOT_A_FLAG) {
            if (!pass_over(options, word, error))
                return false;
            continue;
        }
        /* The blank in "-s /path" only parts the value from its flag. */
        const char *value = optarg;
        if (value && value != words[optind - 1] && !is_blank(value))
            value += strspn(value, " \t");
        if (!apply_flag(options, code, value, error))
            return false;
    }
    for (; optind < count; optind++) { /* behind a -- */
        if (!pass_over(options, words[optind], error))
            return false;
    }
    return true;
}
