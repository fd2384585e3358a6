/* Command lines that are declared once, in tables which also give the help text. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "tools/workload/fault.h"

enum {
    CLI_EXIT_USAGE = 2,
    CLI_LIST_MAX = 200,
};

struct cli_option;

/* Stores the value of `text` in `field`, or says what was expected instead. */
typedef bool cli_parser(const struct cli_option *option, const char *text, void *field,
                        struct fault *fault);

struct cli_option {
    const char *name; /* NULL ends a table */
    /* NULL for a flag. In brackets, it may be left out, and the parser then gets NULL; the next
     * word is taken for it if it starts with a digit and names no file. For cli_choice(), the
     * choices: "a|b|c". */
    const char *argument;
    cli_parser *parse;
    size_t offset; /* of the field in the group's target */
    const char *help;
    double least, most; /* for numbers */
    char letter;
};

struct cli_group {
    const char *title; /* NULL ends the list */
    const struct cli_option *options;
    void *target;
};

struct cli {
    const char *program;
    const char *usage;
    const struct cli_group *groups;
    void (*more_help)(void);
};

/* Returns the index of the first operand, or -1. Answers --help and --version itself, and exits. */
int cli_parse(const struct cli *cli, int argc, char **argv, struct fault *fault);

cli_parser cli_flag;    /* bool */
cli_parser cli_text;    /* const char * */
cli_parser cli_choice;  /* unsigned */
cli_parser cli_count;   /* uint64_t; k, m and g are powers of 1,000 */
cli_parser cli_real;    /* double; likewise */
cli_parser cli_seconds; /* double; us, ms, s, m, h and d */

/* Calls `each` for every part of a list with commas. */
bool cli_each(const struct cli_option *option, const char *text, void *field, struct fault *fault,
              cli_parser *each);

struct cli_unit {
    const char *suffix; /* NULL ends a table */
    double scale;
};

extern const struct cli_unit cli_time_units[];

/* A decimal number without a sign, and then nothing or one of the units, in any case. */
bool cli_quantity(const char *text, const struct cli_unit *units, double *value);

/* Flushes standard output. Returns `status`, or failure if any of the output was lost. */
int cli_finish(int status);
