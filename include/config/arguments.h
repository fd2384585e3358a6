/* The daemon's command line. */
#pragma once

#include "config/options.h"

/* Applies the file that --config names, then the flags, and checks the result. If argv[0] is
 * memcached, so are the defaults. On failure puts one line with the cause into `error`. */
bool arguments_parse(struct options *options, int argc, char **argv, struct buffer *error);
