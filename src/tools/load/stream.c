#include "tools/load/stream.h"

#include <time.h>
#include <unistd.h>

#include "base/hash.h"

enum {
    USUAL_VALUE_SIZE = 100,
    RELATIVE_EXPIRY_MAX = 30 * 24 * 3600, /* a larger exptime is read as a Unix time */
};

bool stream_open(struct stream *stream, const struct settings *settings, const _Atomic bool *cancel,
                 struct fault *fault)
{
    *stream = (struct stream){
        .settings = settings,
        .popularity = settings->popularity,
        .unix_time = time(NULL),
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .fd = -1,
        .progress = -1,
    };
    if (!keys_open(&stream->keys, settings, fault))
        return false;
    if (!settings->trace_path)
        return popularity_prepare(&stream->popularity, stream->keys.count) ||
               fault_set(fault, "out of memory");
    struct trace_options options = settings->trace;
    options.cancel = cancel;
    stream->fd = trace_open_file(settings->trace_path, &stream->fault);
    if (stream->fd >= 0)
        stream->trace = trace_open(stream->fd, &options, &stream->fault);
    return stream->trace ||
           fault_set(fault, "%s: %s", trace_name(settings->trace_path), stream->fault.text);
}

void stream_close(struct stream *stream)
{
    trace_close(stream->trace);
    if (stream->fd >= 0)
        close(stream->fd);
    popularity_free(&stream->popularity);
    keys_close(&stream->keys);
}

uint64_t stream_random(const struct stream *stream, enum phase phase, uint64_t number)
{
    uint64_t state = stream->settings->seed * PHASES + phase;
    state = random_next(&state) ^ number;
    return random_next(&state);
}

/* Sets the request's hash, value size and expiry time. --value-size and --ttl, if given, replace
 * `size` and `ttl`. */
static void complete(const struct stream *stream, struct request *request, uint32_t size,
                     uint32_t ttl)
{
    const struct settings *settings = stream->settings;
    request->hash = hash_bytes(request->key, request->key_length, 0);
    if (settings->value_size.kind)
        size = distribution_size_of(&settings->value_size, request->hash);
    if (settings->ttl.kind) {
        ttl = distribution_size_of(&settings->ttl, ~request->hash);
        /* A time that rounds to nothing must not turn into "never". */
        if (!ttl && settings->ttl.kind != DISTRIBUTION_CHOICE && settings->ttl.values[0] > 0)
            ttl = 1;
    }
    request->value_size = MIN_OF(size, LOAD_VALUE_MAX);
    request->expires =
        ttl <= RELATIVE_EXPIRY_MAX ? ttl : (uint32_t)MIN_OF(stream->unix_time + ttl, INT32_MAX);
}

static void use_key(const struct stream *stream, uint64_t number, struct request *request)
{
    request->key_length = keys_get(&stream->keys, number, request->key);
    complete(stream, request, USUAL_VALUE_SIZE, 0);
}

void stream_next_key(const struct stream *stream, uint64_t *random, struct request *request)
{
    use_key(stream, popularity_sample(&stream->popularity, random), request);
}

static bool next_from_trace(struct stream *stream, struct request *request)
{
    struct trace_request read;
    pthread_mutex_lock(&stream->lock);
    bool found = !stream->ended && trace_next(stream->trace, &read);
    stream->ended = !found;
    if (found) {
        request->op = read.op;
        request->key_length = keys_from_trace(&read, request->key);
        complete(stream, request,
                 trace_has(stream->trace, TRACE_SIZE) ? read.value_size : USUAL_VALUE_SIZE,
                 read.ttl);
        store_relaxed(&stream->progress, trace_progress(stream->trace));
    }
    pthread_mutex_unlock(&stream->lock);
    return found;
}

bool stream_next(struct stream *stream, enum phase phase, uint64_t number, uint64_t *random,
                 struct request *request)
{
    const struct settings *settings = stream->settings;
    if (stream->trace)
        return next_from_trace(stream, request);
    if (phase == PHASE_PRELOAD) {
        /* Backwards, so that a cache too small for all keys is left with Zipf's popular ones. */
        request->op = TRACE_SET;
        use_key(stream, stream->keys.count - 1 - number, request);
        return true;
    }
    *random = stream_random(stream, phase, number);
    request->op = (enum trace_op)distribution_sample(
        phase == PHASE_WARMUP ? &settings->warmup_mix : &settings->mix, random);
    stream_next_key(stream, random, request);
    return true;
}
