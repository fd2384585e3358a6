/* Reads a file in the format of Debian's memcached.conf: flags, any number a line, quoted as for a
 * shell. Debian's start scripts ignore -d and -h in it, and so does this. Lines may also be the
 * assignments of Red Hat's /etc/sysconfig/memcached. */
#pragma once

#include "config/options.h"

enum {
    CONF_FILE_BYTES_MAX = 1 << 20
};

/* On failure both put one line with the file, the line number and the cause into `error`. */
bool conf_file_load(struct options *options, const char *path, struct buffer *error);
/* The same for a file that is already in memory. `name` is only for messages. */
bool conf_file_apply(struct options *options, const char *name, const char *bytes, size_t length,
                     struct buffer *error);
