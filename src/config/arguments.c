#include "config/arguments.h"

#include <ctype.h>
#include <stdlib.h>

#include "base/failure.h"
#include "config/conf_file.h"
#include "config/flags.h"

/* Most flags simply overwrite what the file has set. But -l and -v add up when repeated, and -s
 * excludes -l and -p, so the file's values have to be dropped for the command line to win. */
static void drop_overridden(struct options *options, const struct options *flags)
{
    if (flags->listen_count)
        options->listen_count = 0;
    if (flags->listen_count || flags->port)
        options->socket_path = NULL;
    if (flags->verbosity)
        options->verbosity = 0;
}

static const char blanks[] = " \t\r\n";

static bool starts_flag(const char *text)
{
    return text[0] == '-' && (isalpha((unsigned char)text[1]) || text[1] == '-');
}

static void add_word(struct buffer *words, char *word)
{
    buffer_append(words, &word, sizeof word);
}

/* Adds `text`, which is one flag and perhaps its value. A short flag may keep its value: getopt
 * takes "-m 64" for -m with " 64". */
static void add_flag(struct buffer *words, char *text)
{
    char *name_end = text + strcspn(text, " \t=");
    add_word(words, text);
    if (starts_flag(text) && text[1] == '-' && isblank((unsigned char)*name_end)) {
        *name_end = '\0';
        add_word(words, name_end + 1 + strspn(name_end + 1, blanks));
    }
}

/* Lists in YAML and JSON pass each entry as one argument, so "-m 64", "--threads 4" and even
 * "-m 64 -v" arrive whole. This takes them apart, in place. */
static void add_flags(struct buffer *words, char *text)
{
    for (char *at = text; *text;) {
        char *end = at + strcspn(at, blanks);
        at = end + strspn(end, blanks);
        if (!*at || starts_flag(at)) {
            *end = '\0';
            add_flag(words, text);
            text = at;
        }
    }
}

/* Fills `words` with an argv, and its NULL. */
static bool split_arguments(struct options *options, int argc, char **argv, struct buffer *words)
{
    add_word(words, argc ? argv[0] : "");
    for (int at = 1; at < argc; at++) {
        char *text = argv[at] + strspn(argv[at], blanks);
        if (!starts_flag(text) && !isdigit((unsigned char)*text))
            add_word(words, argv[at]);
        else if ((text = options_keep(options, text, strlen(text))))
            add_flags(words, text);
        else
            return false;
    }
    add_word(words, NULL);
    return !words->failed;
}

static bool apply_all(struct options *options, int argc, char **argv, struct buffer *error)
{
    /* A first pass finds the file, and what the flags override. */
    struct options flags;
    options_init(&flags);
    flags.port = 0;
    flags.as_memcached = options->as_memcached;
    bool valid = flags_apply(&flags, argc, argv, error);
    bool only_prints = flags.action != OPTIONS_SERVE && flags.action != OPTIONS_CHECK;
    if (valid && flags.config_file && !only_prints) {
        valid = conf_file_load(options, flags.config_file, error);
        drop_overridden(options, &flags);
    }
    options_free(&flags);
    if (!valid || !flags_apply(options, argc, argv, error))
        return false;
    /* memcached's official image takes the users of -S from this file of user:password lines. */
    if (options->sasl && !options->settings.auth_file)
        options->settings.auth_file = getenv("MEMCACHED_SASL_PWDB");
    return only_prints || options_check(options, error);
}

bool arguments_parse(struct options *options, int argc, char **argv, struct buffer *error)
{
    if (argc && !strcmp(basename(argv[0]), "memcached"))
        options_act_as_memcached(options);
    struct buffer words = {0};
    bool valid = split_arguments(options, argc, argv, &words)
                     ? apply_all(options, (int)(words.length / sizeof(char *)) - 1,
                                 (char **)(void *)words.bytes, error)
                     : FAIL(error, "out of memory");
    buffer_free(&words);
    return valid;
}
