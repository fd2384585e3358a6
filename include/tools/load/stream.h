/* The requests of a run. A generated request depends on the seed, the phase and its own number
 * alone, so a seed gives the same requests whatever the threads and connections. */
#pragma once

#include <pthread.h>

#include "tools/load/keys.h"

enum phase {
    PHASE_PRELOAD,
    PHASE_WARMUP,
    PHASE_MEASURED,
    PHASES
};

/* A command on one key, or one key of a multi-get. */
struct request {
    uint64_t hash;
    uint32_t value_size; /* for a get, of the value that would be stored */
    uint32_t expires;    /* the exptime, as it is sent */
    enum trace_op op;
    size_t key_length;
    char key[LOAD_KEY_MAX];
};

/* All threads share it. */
struct stream {
    const struct settings *settings;
    struct keys keys;
    struct popularity popularity;
    int64_t unix_time;

    pthread_mutex_t lock; /* guards the trace, `ended` and `fault` */
    int fd;
    struct trace *trace;
    bool ended;
    struct fault fault;
    _Atomic double progress;
};

/* Waiting for a trace in a pipe ends once `*cancel` is set. */
bool stream_open(struct stream *stream, const struct settings *settings, const _Atomic bool *cancel,
                 struct fault *fault);
void stream_close(struct stream *stream);

/* Seeds a random generator from the run's seed, the phase and a number, such as a request's. */
uint64_t stream_random(const struct stream *stream, enum phase phase, uint64_t number);

/* Makes a request from its number, and leaves `*random` for more keys of it. False at the trace's
 * end, or at a fault in it, which is left in the stream. */
bool stream_next(struct stream *stream, enum phase phase, uint64_t number, uint64_t *random,
                 struct request *request);

/* Turns a generated get into the next one of its multi-get. */
void stream_next_key(const struct stream *stream, uint64_t *random, struct request *request);
