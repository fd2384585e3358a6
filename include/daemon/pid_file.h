/* The file of -P. */
#pragma once

#include "config/options.h"

/* Makes the path absolute, because the file is removed after -d has changed the directory. On
 * failure puts one line with the cause into `error`. */
bool pid_file_make_absolute(struct options *options, struct buffer *error);

/* Replaces what an earlier process left there. A failure is only logged. */
void pid_file_write(const char *path);
/* Leaves the file alone if it names another process by now. */
void pid_file_remove(const char *path);
