/* Flags, as getopt_long() reads them, from the command line or a line of the configuration file. */
#pragma once

#include "config/options.h"

/* Applies words[1] to words[count - 1]; words[count] must be NULL. On failure appends the flag and
 * the cause to `error`. It uses getopt's globals, so only one thread may call it at a time. */
bool flags_apply(struct options *options, int count, char **words, struct buffer *error);
