/* A regular file that one process has to itself, for as long as it keeps it open. */
#pragma once

#include <sys/types.h>

#include "base/buffer.h"

struct store_file {
    int fd;
    char *path; /* absolute; NULL while the file is closed */
};

/* On failure the next three append the cause to `error`; the caller has named the file. */

/* Opens the file for reading and writing, and locks it. One that is missing is made, with mode 600.
 * One that exists is left as it is, since it may turn out to be someone else's. */
bool store_file_open(struct store_file *file, const char *path, struct buffer *error);
/* Gives it mode 600. Call this before writing to it. */
bool store_file_make_private(const struct store_file *file, struct buffer *error);
/* Cuts it to nothing, in a way that outlasts a power failure. */
bool store_file_empty(const struct store_file *file, struct buffer *error);
/* Puts an empty file in its place, as durably, without waiting for its blocks to be freed. Returns
 * the old file's descriptor, which the caller closes. Returns -1 where that cannot be done, or
 * would change more than the content: it has another owner or a second name, is a mount point, or
 * lies in a folder that may not be written to. */
int store_file_replace(struct store_file *file);

/* False if the file has been deleted, renamed or replaced since it was opened. */
bool store_file_is_at_path(const struct store_file *file);
/* Does nothing if it is closed. */
void store_file_close(struct store_file *file);

/* Returns false, with errno set, unless all was written. */
bool store_write_at(int fd, const void *bytes, size_t length, uint64_t offset);
/* Returns fewer than `length` only at the file's end or after an error. */
size_t store_read_at(int fd, void *bytes, size_t length, uint64_t offset);
