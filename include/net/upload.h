/* An upload is a store that is too large for a read buffer. Its value is received straight into the
 * memory that it will be stored in, which is taken as the bytes arrive; net/admission.h says when.
 * The connection's input keeps the request's line, followed by whatever comes after the value. */
#pragma once

#include "net/connection.h"

struct upload {
    struct ticket ticket;
    uint32_t offset;  /* of the value in the request */
    uint32_t trailer; /* the request's bytes after the value */
    int64_t began_at;
    size_t unread;  /* in the socket, when it last had to wait */
    bool hopeful;   /* it waits, but the rest is on its way and likely to fit into its socket */
    bool whole;     /* it waits, although all the rest seems to be in its socket */
    bool no_memory; /* the cache had none */
    struct cache_upload value;
};

enum upload_result {
    UPLOAD_OK,        /* whether or not it is complete now */
    UPLOAD_WAITS,     /* the connection has been made to wait */
    UPLOAD_NO_MEMORY, /* the request has to be refused */
    UPLOAD_CLOSED,    /* the connection has been closed */
};

static inline bool upload_is_receiving(const struct upload *upload)
{
    return upload && upload->value.received < upload->value.length;
}

/* Begins an upload for the unfinished store at offset `start` of the view, and moves the bytes of
 * its value out of the view if it can. The connection's `input.wanted` must be set. Returns false
 * if the heap has run out. */
bool upload_begin(struct connection *connection, struct input_view *view, size_t start);

/* Reads what has arrived. On UPLOAD_OK and UPLOAD_NO_MEMORY, `view` is the connection's input,
 * for input_keep(), and `*moved` has grown by the bytes that were read. */
enum upload_result upload_receive(struct connection *connection, char *read_buffer,
                                  struct input_view *view, size_t *moved);

/* Lets a waiting upload go on, if there is room for it now. */
void upload_try_resume(struct connection *connection);

/* Frees the upload, if there is one, with all of its value that was not stored. */
void upload_end(struct connection *connection);
