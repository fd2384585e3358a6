#include "command/control.h"

#include <assert.h>

#include "base/log.h"
#include "command/admin.h"
#include "command/admin_stats.h"
#include "command/credentials.h"
#include "command/expiry.h"
#include "observe/forecast_ring.h"

enum {
    LOGGED_BYTES_MAX = 400
};

static enum status flush(struct execution *execution, const struct request *request)
{
    thread_stats_add(&execution->counters, STAT_CMD_FLUSH, 1);
    if (execution->config.settings->flush_disabled)
        return STATUS_FLUSH_DISABLED;
    cache_time when =
        request->exptime ? expiry_from_exptime(execution, request->exptime) : CACHE_PAST;
    cache_flush(execution->config.cache, when);
    if (execution->forecast)
        forecast_ring_flush(execution->forecast, when);
    return STATUS_OK;
}

static enum status authenticate(struct execution *execution, const struct request *request)
{
    struct credentials *credentials = execution->config.credentials;
    struct client *client = execution->job->client;
    if (!credentials)
        return STATUS_UNKNOWN_COMMAND;
    thread_stats_add(&execution->counters, STAT_AUTH_CMDS, 1);
    client->parser.locked =
        !request->key_length || !credentials_match(credentials, request->key, request->key_length,
                                                   request->value, request->value_length);
    if (!client->parser.locked)
        return STATUS_OK;
    thread_stats_add(&execution->counters, STAT_AUTH_ERRORS, 1);
    log_line(LOG_VERBOSE, "connection %d: authentication failed", client->id);
    return STATUS_AUTHENTICATION_FAILED;
}

struct listing {
    struct buffer *out;
    const struct request *request;
};

static void list_statistic(void *context, const char *name, const char *value)
{
    const struct listing *listing = context;
    reply_binary_statistic(listing->out, listing->request, name, value);
}

static enum status list_statistics(struct execution *execution, const struct request *request)
{
    struct listing listing = {&execution->output->bytes, request};
    struct report report = {.emit = list_statistic, .context = &listing};
    struct word group = {request->value_length ? request->value : "", request->value_length};
    bool known = admin_stats_binary(execution->config.admin, execution->session, group, &report);
    return known ? STATUS_OK : STATUS_NOT_FOUND;
}

/* Sets the job's outcome from that of an admin command, and frees a stream that has ended. */
static void follow_admin(struct execution *execution, enum admin_next next)
{
    struct job *job = execution->job;
    struct client *client = job->client;
    if (next == ADMIN_MORE) {
        job->next = JOB_RESUME;
    } else if (next == ADMIN_WAIT) {
        job->next = JOB_POLL;
        job->consumed = job->input_length;
    } else {
        if (client->stream)
            client->stream->destroy(client->stream);
        client->stream = NULL;
        if (next == ADMIN_CLOSE)
            job->next = JOB_CLOSE;
    }
}

void control_continue_stream(struct execution *execution)
{
    struct admin_stream *stream = execution->job->client->stream;
    follow_admin(execution, stream->advance(stream, execution->session, &execution->output->bytes));
}

/* Returns false if the line is no admin command either. */
static bool run_admin(struct execution *execution, const struct request *request)
{
    struct job *job = execution->job;
    assert(!job->client->stream);
    struct input input = {
        .begin = job->input, .at = request->start, .end = job->input + job->input_length};
    enum admin_next next =
        admin_run(execution->config.admin, &input, &execution->output->bytes, &job->client->stream);
    follow_admin(execution, next);
    return next != ADMIN_UNKNOWN;
}

void control_execute(struct execution *execution, const struct request *request)
{
    assert(!request_has_key(request));
    enum status status = STATUS_OK;
    switch (request->command) {
    case COMMAND_ANSWER:
        status = request->status;
        break;
    case COMMAND_CLOSE:
        status = request->status;
        execution->job->next = JOB_CLOSE;
        break;
    case COMMAND_FLUSH:
        status = flush(execution, request);
        break;
    case COMMAND_VERBOSITY:
        store_relaxed(&log_verbosity, MIN_OF(request->flags, (unsigned)LOG_COMMANDS));
        break;
    case COMMAND_STATS:
        status = list_statistics(execution, request);
        break;
    case COMMAND_MECHANISMS:
        status = execution->config.credentials ? STATUS_OK : STATUS_UNKNOWN_COMMAND;
        break;
    case COMMAND_AUTHENTICATE:
        status = authenticate(execution, request);
        break;
    case COMMAND_OTHER:
        if (run_admin(execution, request))
            return;
        status = STATUS_UNKNOWN_COMMAND;
        break;
    default:
        break;
    }
    execution_answer(execution, request, status);
}

void control_log_request(const struct execution *execution, const struct request *request)
{
    const struct job *job = execution->job;
    int id = job->client->id;
    size_t left = (size_t)(job->input + job->input_length - request->start);
    if (request->options & OPTION_OWED) /* its first part was logged */
        return;
    if (job->client->parser.locked) { /* any line might be a password */
        log_line(LOG_COMMANDS, "<%d (before authentication)", id);
    } else if (request->dialect == DIALECT_BINARY) {
        bool has_key = request_has_key(request);
        log_line(LOG_COMMANDS, "<%d binary 0x%02x %.*s", id,
                 left > 1 ? (uint8_t)request->start[1] : 0, has_key ? request->key_length : 0,
                 has_key ? request->key : "");
    } else if (!(request->options & OPTION_LIST_LATER)) {
        size_t length = MIN_OF(left, (size_t)LOGGED_BYTES_MAX);
        const char *newline = memchr(request->start, '\n', length);
        if (newline)
            length = (size_t)(newline - request->start);
        length -= length && request->start[length - 1] == '\r';
        log_line(LOG_COMMANDS, "<%d %.*s", id, (int)length, request->start);
    }
}
