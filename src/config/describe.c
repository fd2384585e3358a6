#include "config/describe.h"

#include <assert.h>
#include <stdio.h>

#include "config/table.h"
#include "config/values.h"

enum {
    HELP_COLUMN = 32,
    HELP_WIDTH = 100,
};

static const struct option_row *const tables[] = {option_flags, option_extended};

/* Appends a word, on a new line at `indent` if the current one has no room for it. */
static void wrap_word(struct buffer *help, int *column, int indent, const char *word, int length)
{
    if (*column + 1 + length > HELP_WIDTH) {
        buffer_printf(help, "\n%*s", indent - 1, "");
        *column = indent - 1;
    }
    buffer_printf(help, " %.*s", length, word);
    *column += 1 + length;
}

static void describe(struct buffer *help, const char *term, const char *text)
{
    int column = MAX_OF(HELP_COLUMN - 1, (int)strlen(term) + 2);
    buffer_printf(help, "  %-*s", column - 2, term);
    while (*text) {
        int length = (int)strcspn(text, " ");
        wrap_word(help, &column, HELP_COLUMN, text, length);
        text += length + (text[length] == ' ');
    }
    buffer_append_text(help, "\n");
}

static void describe_table(struct buffer *help, const struct option_row *table)
{
    for (const struct option_row *row = table; row->name; row++) {
        if (!row->help || row->type == &option_unsupported)
            continue;
        char letter[] = {'-', row->letter, ',', ' ', '-', '-', '\0'};
        const char *lead = row->letter ? letter : table == option_flags ? "    --" : "";
        char term[HELP_WIDTH];
        snprintf(term, sizeof term, "%s%s%s%s", lead, row->name, row->argument ? "=" : "",
                 row->argument ? row->argument : "");
        describe(help, term, row->help);
    }
}

static void list_type(struct buffer *help, const char *title, const struct option_type *type)
{
    buffer_printf(help, "\n%s", title);
    int column = HELP_WIDTH;
    for (size_t at = 0; at < COUNT_OF(tables); at++) {
        for (const struct option_row *row = tables[at]; row->name; row++) {
            char letter[] = {'-', row->letter, '\0'};
            const char *word = row->letter ? letter : row->name;
            if (row->type == type && (row->letter || tables[at] == option_extended))
                wrap_word(help, &column, 2, word, (int)strlen(word));
        }
    }
    buffer_append_text(help, "\n");
}

void describe_help(struct buffer *help)
{
    buffer_append_text(help, "Usage: nbqcached [FLAG...]\n"
                             "A cache daemon that speaks memcached's protocols and takes its "
                             "flags.\nStarted as memcached, as by a link, it takes that program's "
                             "defaults for -l and -f.\n\n");
    describe_table(help, option_flags);
    buffer_append_text(help, "\nPolicies:\n");
    for (size_t at = 0; policy_types[at]; at++)
        describe(help, policy_types[at]->name, policy_types[at]->summary);
    buffer_append_text(help, "\nOptions of -o:\n");
    describe_table(help, option_extended);
    list_type(help, "Accepted, and always so:", &option_always);
    list_type(help, "Tuning of memcached's internals, ignored with a warning:", &option_tuning);
    list_type(help, "Features that nbqcached lacks, refused:", &option_unsupported);
}

bool describe_settings(const struct options *options,
                       void (*emit)(void *context, const char *name, const char *value),
                       void *context)
{
    struct buffer text = {0};
    for (size_t at = 0; at < COUNT_OF(tables); at++) {
        for (const struct option_row *row = tables[at]; row->name; row++) {
            if (!row->stat)
                continue;
            assert(row->type->show);
            text.length = 0;
            row->type->show(row, (const char *)options + row->offset, &text);
            buffer_append(&text, "", 1);
            if (!text.failed)
                emit(context, row->stat, text.bytes);
        }
    }
    bool whole = !text.failed;
    buffer_free(&text);
    return whole;
}
