/* --help and `stats settings`, both made from the table of options. */
#pragma once

#include "config/options.h"

void describe_help(struct buffer *help);

/* Emits the name and value of each option that `stats settings` shows. Returns false if memory
 * ran out, in which case some are missing. */
bool describe_settings(const struct options *options,
                       void (*emit)(void *context, const char *name, const char *value),
                       void *context);
