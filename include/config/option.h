/* How one option is declared, and how a value is applied to it. config/table.h lists them all. */
#pragma once

#include "config/options.h"

struct option_row;

/* An option as it was given. */
struct option_use {
    struct options *options;
    const struct option_row *row;
    void *field;
    const char *value; /* NULL if there is none; lives as long as the options */
    struct buffer *error;
};

struct option_type {
    /* On failure appends the cause and the way out; the caller has named the option. */
    bool (*parse)(const struct option_use *use);
    /* Optional. Appends the value as `stats settings` shows it. */
    void (*show)(const struct option_row *row, const void *field, struct buffer *text);
};

struct option_row {
    char letter;          /* 0: only the long name */
    const char *name;     /* NULL ends a table; a final * stands for any ending */
    const char *argument; /* its name in --help; NULL: takes none */
    const struct option_type *type;
    size_t offset;    /* of the field in struct options */
    const char *stat; /* its name in `stats settings`, if it has one */
    const char *help; /* NULL: not in --help. For option_unsupported: the missing feature. */
    uint64_t least, most;
    /* A switch: what `stats settings` shows when off and on. A choice: the values' names, in the
     * order of their numbers, with | between a name and its aliases. NULL ends them. */
    const char *const *words;
    bool may_be_empty; /* its value */
};

/* Applies one option. On failure appends the cause. */
bool option_apply(struct options *options, const struct option_row *row, const char *value,
                  struct buffer *error);
