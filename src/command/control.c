/* The commands without a key. */
#include "base/log.h"
#include "command/admin.h"
#include "command/credentials.h"
#include "command/turn.h"

enum {
    LOGGED_BYTES_MAX = 400
};

static enum status flush(struct turn *turn, const struct request *request)
{
    add_relaxed(&turn->counters[EXECUTOR_CMD_FLUSH], 1);
    if (turn->server->settings->flush_disabled)
        return STATUS_FLUSH_DISABLED;
    cache_flush(turn->server->cache,
                request->exptime ? expiry_from_exptime(turn, request->exptime) : CACHE_PAST);
    return STATUS_OK;
}

static enum status authenticate(struct turn *turn, const struct request *request)
{
    const struct credentials *credentials = turn->server->credentials;
    struct dialogue *dialogue = turn->exchange->dialogue;
    if (!credentials)
        return STATUS_UNKNOWN_COMMAND;
    add_relaxed(&turn->counters[EXECUTOR_AUTH_CMDS], 1);
    dialogue->parser.locked =
        !request->key_length || !credentials_match(credentials, request->key, request->key_length,
                                                   request->value, request->value_length);
    if (!dialogue->parser.locked)
        return STATUS_OK;
    add_relaxed(&turn->counters[EXECUTOR_AUTH_ERRORS], 1);
    log_line(LOG_VERBOSE, "connection %d: authentication failed", dialogue->id);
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

static enum status list_statistics(struct turn *turn, const struct request *request)
{
    struct listing listing = {&turn->output->bytes, request};
    bool known = admin_stats(turn->server, turn->session, request->value, request->value_length,
                             list_statistic, &listing);
    return known ? STATUS_OK : STATUS_NOT_FOUND;
}

static void follow_admin(struct turn *turn, enum admin_next next)
{
    struct exchange *exchange = turn->exchange;
    struct dialogue *dialogue = exchange->dialogue;
    if (next == ADMIN_MORE) {
        exchange->next = EXCHANGE_RESUME;
    } else if (next == ADMIN_WAIT) {
        exchange->next = EXCHANGE_POLL;
        exchange->consumed = exchange->input_length;
    } else {
        if (dialogue->stream)
            admin_stream_destroy(dialogue->stream);
        dialogue->stream = NULL;
        if (next == ADMIN_CLOSE)
            exchange->next = EXCHANGE_CLOSE;
    }
}

void execute_stream(struct turn *turn)
{
    follow_admin(turn, admin_stream_continue(turn->exchange->dialogue->stream, turn->session,
                                             &turn->output->bytes));
}

void execute_control(struct turn *turn, const struct request *request)
{
    enum status status = STATUS_OK;
    switch (request->command) {
    case COMMAND_ANSWER:
        status = request->status;
        break;
    case COMMAND_CLOSE:
        status = request->status;
        turn->exchange->next = EXCHANGE_CLOSE;
        break;
    case COMMAND_FLUSH:
        status = flush(turn, request);
        break;
    case COMMAND_VERBOSITY:
        store_relaxed(&log_verbosity, MIN_OF(request->flags, (unsigned)LOG_COMMANDS));
        break;
    case COMMAND_STATS:
        status = list_statistics(turn, request);
        break;
    case COMMAND_MECHANISMS:
        status = turn->server->credentials ? STATUS_OK : STATUS_UNKNOWN_COMMAND;
        break;
    case COMMAND_AUTHENTICATE:
        status = authenticate(turn, request);
        break;
    case COMMAND_OTHER: {
        enum admin_next next =
            admin_run(turn->server, turn->session, request->value, request->value_length,
                      &turn->output->bytes, &turn->exchange->dialogue->stream);
        follow_admin(turn, next);
        if (next != ADMIN_UNKNOWN)
            return;
        status = STATUS_UNKNOWN_COMMAND;
        break;
    }
    default:
        break;
    }
    turn_answer(turn, request, status);
}

void execute_log(const struct turn *turn, const struct request *request)
{
    const struct exchange *exchange = turn->exchange;
    int id = exchange->dialogue->id;
    size_t left = (size_t)(exchange->input + exchange->input_length - request->start);
    if (exchange->dialogue->parser.locked) { /* any line might be a password */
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
