/* A job is one connection's input and replies in one run of the executor. */
#pragma once

#include "base/buffer.h"
#include "cache/ops.h"
#include "command/client.h"

enum {
    JOBS_MAX = 64, /* in one run */

    /* A job yields, and leaves its other requests for a later run, at the first of these limits. */
    JOB_COPIED_BYTES = 64 << 10,
    JOB_PINS_MAX = 16,
    JOB_PINNED_BYTES = 256 << 10,
};

/* A large value that is sent from its slab, and not copied into the output. */
struct pinned_value {
    size_t offset; /* it goes out before this byte of the output */
    struct cache_pin pin;
};

/* The replies of one run, job after job. The caller empties it, and has to unpin the values. */
struct output {
    struct buffer bytes;
    size_t pinned_count;
    struct pinned_value pinned[JOBS_MAX * JOB_PINS_MAX];
};

/* What the caller is to do with the connection once the job's replies are sent. */
enum job_next {
    JOB_READ,   /* run it again when more input has come */
    JOB_RESUME, /* it has yielded: run it again soon, with or without more input */
    JOB_POLL,   /* it is a watcher: run it again in a few milliseconds */
    JOB_WAIT,   /* it waits for the disk: run it again once client_is_waiting() is false */
    JOB_CLOSE,
};

struct job {
    /* Set by the caller. */
    struct client *client;
    const char *input; /* starts with the bytes that the client's last job did not consume */
    size_t input_length;
    /* What has arrived of the value of the input's first request, if the caller receives that apart
     * from the input; or NULL. It is of no further use once the job has consumed anything. */
    struct cache_upload *upload;

    /* Set by the executor. */
    size_t consumed;
    /* With JOB_READ: the whole length of the unfinished request that starts at `consumed`, or 0
     * while that is unknown. The client may never send so much, so reserve no memory for it. */
    size_t wanted;
    size_t reply_begin, reply_end;   /* in output.bytes */
    size_t pinned_begin, pinned_end; /* in output.pinned */
    enum job_next next;
    bool reply_lost; /* the output could not grow */
};
