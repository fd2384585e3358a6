/* The daemon's life, from checked options to a clean stop. */
#pragma once

#include "config/options.h"

/* Serves until a signal stops it; with --check-config only checks what the options name. On failure
 * puts one line with the cause into `error`, or leaves it empty if the cause is in the log. */
bool daemon_run(struct options *options, struct buffer *error);
