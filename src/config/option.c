#include "config/option.h"

#include "base/failure.h"

bool option_apply(struct options *options, const struct option_row *row, const char *value,
                  struct buffer *error)
{
    if (row->argument && (!value || (!*value && !row->may_be_empty)))
        return FAIL(error, "needs a value (%s)", row->argument);
    struct option_use use = {options, row, (char *)options + row->offset, NULL, error};
    if (value)
        use.value = options_keep(options, value, strlen(value));
    return value && !use.value ? FAIL(error, "out of memory") : row->type->parse(&use);
}
