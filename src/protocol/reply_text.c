#include <assert.h>

#include "protocol/reply.h"

static const char *const errors[STATUS_COUNT] = {
    [STATUS_UNKNOWN_COMMAND] = "ERROR",
    [STATUS_NOT_NUMBER] = "CLIENT_ERROR cannot increment or decrement non-numeric value",
    [STATUS_TOO_LARGE] = "SERVER_ERROR object too large for cache",
    [STATUS_NO_MEMORY] = "SERVER_ERROR out of memory storing object",
    [STATUS_BAD_FORMAT] = "CLIENT_ERROR bad command line format",
    [STATUS_BAD_DATA] = "CLIENT_ERROR bad data chunk",
    [STATUS_BAD_EXPTIME] = "CLIENT_ERROR invalid exptime argument",
    [STATUS_BAD_DELTA] = "CLIENT_ERROR invalid numeric delta argument",
    [STATUS_BAD_FLAG] = "CLIENT_ERROR invalid flag",
    [STATUS_BAD_TOKEN] = "CLIENT_ERROR bad token in command line format",
    [STATUS_BAD_MODE] = "CLIENT_ERROR invalid mode for M token",
    [STATUS_BAD_BASE64] = "CLIENT_ERROR error decoding key",
    [STATUS_DUPLICATE_FLAG] = "CLIENT_ERROR duplicate flag",
    [STATUS_TOO_MANY_FLAGS] = "CLIENT_ERROR options flags are too long",
    [STATUS_OPAQUE_TOO_LONG] = "CLIENT_ERROR opaque token too long",
    [STATUS_LINE_TOO_LONG] = "CLIENT_ERROR line too long: at most 16 KB, or 32 MB of keys to get",
    [STATUS_REQUEST_GIVEN_UP] = "SERVER_ERROR out of memory reading request",
    [STATUS_FLUSH_DISABLED] = "CLIENT_ERROR flush_all not allowed",
    [STATUS_UNAUTHENTICATED] = "CLIENT_ERROR unauthenticated",
    [STATUS_AUTHENTICATION_FAILED] = "CLIENT_ERROR authentication failure",
};

char *reply_error_line(char *out, enum status status)
{
    assert(status < STATUS_COUNT && errors[status]);
    out = stpcpy(out, errors[status]);
    return REPLY_PUT(out, "\r\n");
}

static char *reply_success(char *out, const struct request *request, const struct result *result)
{
    switch (request->command) {
    case COMMAND_STORE:
    case COMMAND_AUTHENTICATE:
        return REPLY_PUT(out, "STORED\r\n");
    case COMMAND_GET:
        if (request->options & OPTION_WITH_VALUE)
            return reply_text_hit(out, request, result->flags, result->length, result->cas);
        return REPLY_PUT(out, "TOUCHED\r\n");
    case COMMAND_DELETE:
        return REPLY_PUT(out, "DELETED\r\n");
    case COMMAND_ARITHMETIC:
        out = reply_put_number(out, result->number);
        return REPLY_PUT(out, "\r\n");
    case COMMAND_NOOP:
        return REPLY_PUT(out, "END\r\n");
    case COMMAND_VERSION:
        return REPLY_PUT(out, "VERSION " PROTOCOL_LEVEL "\r\n");
    default:
        return REPLY_PUT(out, "OK\r\n");
    }
}

char *reply_text(char *out, const struct request *request, const struct result *result)
{
    /* noreply also hides errors. The client reads nothing for this command, so it would take an
     * error for the reply to its next one. */
    if (request->options & (OPTION_QUIET | OPTION_REPLY_LATER))
        return out;
    switch (result->status) {
    case STATUS_OK:
        return reply_success(out, request, result);
    case STATUS_NOT_FOUND:
        if (request->options & OPTION_WITH_VALUE)
            return reply_text_key_done(out, request);
        return REPLY_PUT(out, "NOT_FOUND\r\n");
    case STATUS_EXISTS:
        return REPLY_PUT(out, "EXISTS\r\n");
    case STATUS_NOT_STORED:
        return REPLY_PUT(out, "NOT_STORED\r\n");
    default:
        return reply_error_line(out, result->status);
    }
}
