#include "config/arguments.h"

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

bool arguments_parse(struct options *options, int argc, char **argv, struct buffer *error)
{
    /* A first pass finds the file, and what the flags override. */
    struct options flags;
    options_init(&flags);
    flags.port = 0;
    bool valid = flags_apply(&flags, argc, argv, error);
    bool only_prints = flags.action != OPTIONS_SERVE && flags.action != OPTIONS_CHECK;
    if (valid && flags.config_file && !only_prints) {
        valid = conf_file_load(options, flags.config_file, error);
        drop_overridden(options, &flags);
    }
    options_free(&flags);
    return valid && flags_apply(options, argc, argv, error) &&
           (only_prints || options_check(options, error));
}
