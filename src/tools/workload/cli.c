#include "tools/workload/cli.h"

#include <errno.h>
#include <getopt.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "base/log.h"

enum {
    OPTIONS_MAX = 80,
    FIRST_LONG = 256, /* getopt's code of the first option that has no letter */
    HELP_COLUMN = 30,
    PART_MAX = 100,
};

static const struct cli_unit count_units[] = {{"k", 1e3}, {"m", 1e6}, {"g", 1e9}, {0}};
const struct cli_unit cli_time_units[] = {{"us", 1e-6}, {"ms", 1e-3}, {"s", 1}, {"m", 60},
                                          {"h", 3600},  {"d", 86400}, {0}};

bool cli_quantity(const char *text, const struct cli_unit *units, double *value)
{
    char *end;
    *value = strtod(text, &end);
    if (!strspn(text, "0123456789.") || end == text || strpbrk(text, "xX") || !isfinite(*value))
        return false;
    for (; *end && units && units->suffix; units++) {
        if (!strcasecmp(end, units->suffix)) {
            *value *= units->scale;
            return true;
        }
    }
    return !*end;
}

bool cli_flag(const struct cli_option *option, const char *text, void *field, struct fault *fault)
{
    (void)option, (void)text, (void)fault;
    *(bool *)field = true;
    return true;
}

bool cli_text(const struct cli_option *option, const char *text, void *field, struct fault *fault)
{
    *(const char **)field = text;
    return *text || fault_set(fault, "expected %s, not nothing", option->argument);
}

bool cli_choice(const struct cli_option *option, const char *text, void *field, struct fault *fault)
{
    const char *choice = option->argument;
    for (unsigned place = 0; *choice; place++) {
        size_t length = strcspn(choice, "|");
        if (length == strlen(text) && !strncasecmp(choice, text, length)) {
            *(unsigned *)field = place;
            return true;
        }
        choice += length + (choice[length] == '|');
    }
    return fault_set(fault, "expected one of %s", option->argument);
}

static bool parse_within(const struct cli_option *option, const char *text,
                         const struct cli_unit *units, double *value)
{
    return cli_quantity(text, units, value) && *value >= option->least && *value <= option->most;
}

bool cli_count(const struct cli_option *option, const char *text, void *field, struct fault *fault)
{
    double value;
    if (!parse_within(option, text, count_units, &value) || fabs(value - round(value)) > 1e-4)
        return fault_set(fault, "expected a whole number from %.0f to %.0f", option->least,
                         option->most);
    *(uint64_t *)field = (uint64_t)round(value);
    return true;
}

bool cli_real(const struct cli_option *option, const char *text, void *field, struct fault *fault)
{
    return parse_within(option, text, count_units, field) ||
           fault_set(fault, "expected a number from %.10g to %.10g", option->least, option->most);
}

bool cli_seconds(const struct cli_option *option, const char *text, void *field,
                 struct fault *fault)
{
    return parse_within(option, text, cli_time_units, field) ||
           fault_set(fault, "expected a time such as 30, 500ms or 5m, from %.10g to %.10g seconds",
                     option->least, option->most);
}

bool cli_each(const struct cli_option *option, const char *text, void *field, struct fault *fault,
              cli_parser *each)
{
    for (;;) {
        char part[PART_MAX];
        text += strspn(text, " ");
        size_t length = strcspn(text, ",");
        if (length >= sizeof part)
            return fault_set(fault, "a part of the list is too long");
        snprintf(part, sizeof part, "%.*s", (int)length, text);
        if (!each(option, part, field, fault))
            return false;
        if (!text[length])
            return true;
        text += length + 1;
    }
}

int cli_finish(int status)
{
    if (fflush(stdout) == 0 && !ferror(stdout))
        return status;
    log_line(LOG_ALWAYS, "cannot write the results: %s", strerror(errno));
    return EXIT_FAILURE;
}

static void print_option(const struct cli_option *option)
{
    int width = option->letter ? printf("  -%c, ", option->letter) : printf("      ");
    width += printf("--%s %s", option->name, option->argument ? option->argument : "");
    if (width >= HELP_COLUMN) {
        putchar('\n');
        width = 0;
    }
    printf("%*s%s\n", HELP_COLUMN - width, "", option->help);
}

static const struct cli_option help = {"help", .help = "print this help", .letter = 'h'};
static const struct cli_option version = {"version", .help = "print the version", .letter = 'V'};

static void print_help(const struct cli *cli)
{
    printf("%s\n", cli->usage);
    for (const struct cli_group *group = cli->groups; group->title; group++) {
        printf("\n%s:\n", group->title);
        for (const struct cli_option *option = group->options; option->name; option++)
            print_option(option);
    }
    putchar('\n');
    print_option(&help);
    print_option(&version);
    if (cli->more_help)
        cli->more_help();
}

/* The tables in the form that getopt wants. */
struct index {
    size_t count;
    const struct cli_option *options[OPTIONS_MAX];
    char *targets[OPTIONS_MAX];
    struct option longs[OPTIONS_MAX + 1];
    char letters[3 * OPTIONS_MAX + 2];
};

static void index_add(struct index *index, const struct cli_option *option, void *target)
{
    size_t at = index->count++;
    if (at == OPTIONS_MAX)
        abort();
    int colons = !option->argument            ? no_argument
                 : option->argument[0] == '[' ? optional_argument
                                              : required_argument;
    index->options[at] = option;
    index->targets[at] = target;
    index->longs[at] = (struct option){option->name, colons, NULL,
                                       option->letter ? option->letter : FIRST_LONG + (int)at};
    if (option->letter)
        sprintf(strchr(index->letters, '\0'), "%c%.*s", option->letter, colons, "::");
}

static bool apply(const struct cli_option *option, void *field, const char *next_word,
                  struct fault *fault)
{
    struct fault cause = {0};
    /* A word that starts like a number and names no file was meant as the argument. */
    if (!optarg && option->argument && next_word && strspn(next_word, "0123456789") &&
        access(next_word, F_OK) != 0) {
        optarg = (char *)next_word;
        optind++;
    }
    return option->parse(option, optarg, field, &cause) ||
           fault_set(fault, "--%s %s: %s", option->name, optarg ? optarg : "", cause.text);
}

int cli_parse(const struct cli *cli, int argc, char **argv, struct fault *fault)
{
    struct index index = {.letters = ":"};
    index_add(&index, &help, NULL);
    index_add(&index, &version, NULL);
    for (const struct cli_group *group = cli->groups; group->title; group++)
        for (const struct cli_option *option = group->options; option->name; option++)
            index_add(&index, option, group->target);

    for (int code; (code = getopt_long(argc, argv, index.letters, index.longs, NULL)) != -1;) {
        if (code == help.letter || code == version.letter) {
            if (code == help.letter)
                print_help(cli);
            else
                printf("%s %s\n", cli->program, PACKAGE_VERSION);
            exit(cli_finish(EXIT_SUCCESS));
        }
        size_t at = 0;
        while (at < index.count && index.longs[at].val != code)
            at++;
        if (at == index.count) {
            const char letter[] = {'-', (char)optopt, '\0'};
            bool is_letter = code == '?' && optopt > 0 && optopt < FIRST_LONG;
            fault_record(fault, "%s: %s; see %s --help", is_letter ? letter : argv[optind - 1],
                         code == ':' ? "needs a value" : "no such option", cli->program);
            return -1;
        }
        const struct cli_option *option = index.options[at];
        if (!apply(option, index.targets[at] + option->offset, argv[optind], fault))
            return -1;
    }
    return optind;
}
