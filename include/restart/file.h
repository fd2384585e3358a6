/* The file of -e, from the start of the daemon to its end.
 *
 * While clients are served the file is empty, and durably so. It has items only from the moment
 * that the last request has been answered until just before the next is taken. So wherever the
 * process dies, nothing in the file has been changed or deleted since it was written. That is also
 * why a save needs no temporary name: there is no older file to protect, and every finished block
 * is of use.
 *
 * Calls that fail append the cause and the way out to `error`; the caller has named the file. */
#pragma once

#include <pthread.h>

#include "store/file.h"
#include "store/reader.h"

struct restart_file {
    struct store_file store;
    struct store_input input;
    enum store_content content; /* STORE_FOREIGN only for one that memcached has left */
    const char *name;           /* as it was given; it may be a symbolic link */

    /* A thread frees the blocks of a large file that an empty one has replaced. */
    pthread_t freer;
    int replaced;
    bool has_freer;
};

/* Locks the file, making it if need be, and finds out what it holds. Fails, and leaves it as it is,
 * if it must not be overwritten. `path` must outlive the call to restart_file_empty(). */
bool restart_file_open(struct restart_file *file, const char *path, struct buffer *error);
/* For --check-config. It changes nothing, and a running daemon may have the file. */
bool restart_file_check(const char *path, struct buffer *error);

/* Call it before the first client is served. */
bool restart_file_empty(struct restart_file *file, struct buffer *error);
/* Call it before a save. If the file has been deleted or replaced, it opens the path anew. */
bool restart_file_reclaim(struct restart_file *file, struct buffer *error);
/* Does nothing if it is closed. */
void restart_file_close(struct restart_file *file);
