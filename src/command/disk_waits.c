#include "command/disk_waits.h"

#include <assert.h>
#include <stdlib.h>

#include "command/admin_call.h"

enum {
    KEYS_AHEAD_MAX = 1024
};

/* Replies that are held back. As the client's stream, they go out before it runs anything else. */
struct held_replies {
    struct admin_stream stream;
    size_t length;
    char bytes[];
};

static enum admin_next send_held(struct admin_stream *stream, struct cache_session *session,
                                 struct buffer *reply)
{
    (void)session;
    const struct held_replies *held = (const struct held_replies *)stream;
    buffer_append(reply, held->bytes, held->length);
    return ADMIN_DONE;
}

static void destroy_held(struct admin_stream *stream)
{
    free(stream);
}

static bool is_held(const struct disk_waits *waits, const struct job *job)
{
    return waits->hold_count && waits->holds[waits->hold_count - 1].job == job;
}

static bool writes_value(const struct request *request)
{
    return (request->command == COMMAND_STORE && request->value) ||
           request->command == COMMAND_ARITHMETIC;
}

static size_t new_bytes(const struct request *request)
{
    return request->command == COMMAND_STORE ? request->value_length : 0;
}

bool disk_waits_begin_op(struct disk_waits *waits, struct execution *execution,
                         const struct operation *op)
{
    const struct request *request = &op->request;
    /* Only bytes can be held back, and a retrieval's reply may have a pinned value too. */
    if (is_held(waits, op->job) && request->command != COMMAND_STORE &&
        request->command != COMMAND_ARITHMETIC && request->command != COMMAND_DELETE)
        return false;
    if (writes_value(request) &&
        cache_disk_is_behind(execution->session, request->key_length, new_bytes(request)))
        return false;
    waits->reply_begin = execution->output->bytes.length;
    if (op->job->client->loads)
        cache_loads_enter(op->job->client->loads);
    return true;
}

static bool may_have_made_large_item(const struct execution *execution,
                                     const struct request *request)
{
    return writes_value(request) &&
           (request->command == COMMAND_ARITHMETIC || request->mode == STORE_APPEND ||
            request->mode == STORE_PREPEND ||
            cache_disk_takes(execution->session, request->key_length, request->value_length));
}

bool disk_waits_end_op(struct disk_waits *waits, struct execution *execution,
                       const struct operation *op)
{
    if (op->job->client->loads)
        cache_loads_leave(op->job->client->loads, op->key);
    if (execution->pending) {
        assert(execution->output->bytes.length == waits->reply_begin);
        return false;
    }
    if (execution->config.settings->cache.disk.write_through &&
        may_have_made_large_item(execution, &op->request) &&
        cache_disk_write_through(execution->session, op->key) && !is_held(waits, op->job))
        waits->holds[waits->hold_count++] = (struct held_job){op->job, waits->reply_begin};
    return true;
}

/* The job has been rewound to a retrieval. A copy of its parser finds the keys of that and of the
 * retrievals behind it. It stops at any other command, which might make their reads needless. */
static void load_ahead(const struct execution *execution, const struct job *job)
{
    struct parser parser = job->client->parser;
    struct input input = {job->input, job->input + job->consumed, job->input + job->input_length,
                          0};
    struct request request;
    for (unsigned count = 0; count < KEYS_AHEAD_MAX && parser_next(&parser, &input, &request) &&
                             request.command == COMMAND_GET;
         count++) {
        struct cache_key key;
        cache_key_init(execution->session, &key, request.key, request.key_length);
        if (request.options & OPTION_WITH_VALUE && !cache_loads_add(job->client->loads, &key))
            return;
    }
}

static bool has_loads(const struct disk_waits *waits, struct client *client)
{
    return client->loads || (client->loads = cache_loads_create(waits->port));
}

void disk_waits_park(struct disk_waits *waits, struct execution *execution,
                     const struct operation *op)
{
    const struct request *request = &op->request;
    struct client *client = op->job->client;
    bool pending = execution->pending;
    execution->pending = false;
    if (!has_loads(waits, client)) {
        execution->output->bytes.failed = true;
        return;
    }
    op->job->next = JOB_WAIT;
    if (pending) {
        struct cache_key key; /* the rewind has cleared the operation's */
        cache_key_init(execution->session, &key, request->key, request->key_length);
        cache_loads_begin(client->loads);
        if (request->command == COMMAND_GET)
            load_ahead(execution, op->job);
        else
            cache_loads_add(client->loads, &key);
        cache_loads_submit(client->loads);
    } else if (writes_value(request)) {
        cache_loads_await_room(client->loads, request->key_length, new_bytes(request));
    }
}

static void hold_replies(const struct disk_waits *waits, const struct output *output,
                         struct held_job hold)
{
    struct job *job = hold.job;
    if (job->reply_lost)
        return;
    assert(job->next != JOB_CLOSE && !job->client->stream);
    size_t length = job->reply_end - hold.from;
    struct held_replies *held =
        has_loads(waits, job->client) ? malloc(sizeof *held + length) : NULL;
    job->reply_end = hold.from;
    if (!held) {
        job->next = JOB_CLOSE;
        job->reply_lost = true;
        return;
    }
    *held = (struct held_replies){{send_held, destroy_held}, length};
    if (length)
        memcpy(held->bytes, output->bytes.bytes + hold.from, length);
    job->client->stream = &held->stream;
    job->next = JOB_WAIT;
    cache_loads_await_writes(job->client->loads);
}

void disk_waits_end_run(struct disk_waits *waits, const struct execution *execution,
                        struct job *jobs, size_t count)
{
    for (size_t at = 0; at < waits->hold_count; at++)
        hold_replies(waits, execution->output, waits->holds[at]);
    waits->hold_count = 0;
    /* A client that goes back to reading may be handed to another worker, with another port. */
    for (struct job *job = jobs; job < jobs + count; job++) {
        if (job->client->loads && job->next != JOB_WAIT && job->next != JOB_RESUME) {
            cache_loads_destroy(job->client->loads);
            job->client->loads = NULL;
        }
    }
}
