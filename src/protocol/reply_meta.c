#include "protocol/base64.h"
#include "protocol/reply.h"

#define BIT(letter) (UINT64_C(1) << ((letter) - '@'))

/* The flags that a reply repeats if they were asked for. */
static uint64_t returnable(const struct request *request, bool success)
{
    uint64_t always = BIT('O') | BIT('k');
    switch (request->command) {
    case COMMAND_GET:
        return success ? UINT64_MAX : always;
    case COMMAND_STORE:
        return always | BIT('c') | BIT('s');
    case COMMAND_ARITHMETIC:
        return success ? always | BIT('c') | BIT('t') : always;
    default:
        return always;
    }
}

/* A hit shows its key as it was stored, unless that would break the line. */
static bool shows_base64(const struct request *request, const struct result *result)
{
    bool asked = request->options & OPTION_BASE64;
    bool reads = request->command == COMMAND_GET || request->command == COMMAND_INSPECT;
    if (!reads || result->status != STATUS_OK)
        return asked;
    for (size_t at = 0; asked && at < request->key_length; at++)
        if ((unsigned char)request->key[at] <= ' ')
            return true;
    return result->base64;
}

static char *put_key(char *out, const struct request *request, bool base64)
{
    return base64 ? base64_encode(out, request->key, request->key_length)
                  : reply_put_key(out, request->key, request->key_length);
}

static char *put_ttl(char *out, int64_t ttl)
{
    return ttl < 0 ? REPLY_PUT(out, "-1") : reply_put_number(out, (uint64_t)ttl);
}

static char *put_token(char *out, char letter, const struct request *request,
                       const struct result *result)
{
    switch (letter) {
    case 'c':
        return reply_put_number(out, result->cas);
    case 'f':
        return reply_put_number(out, result->flags);
    case 'h':
        return reply_put_number(out, result->fetched);
    case 'l':
        return reply_put_number(out, result->idle_seconds);
    case 's':
        return reply_put_number(out, result->length);
    case 't':
        return put_ttl(out, result->ttl);
    case 'O':
        return reply_put_key(out, request->opaque, request->opaque_length);
    default: {
        bool base64 = shows_base64(request, result);
        out = put_key(out, request, base64);
        return base64 ? REPLY_PUT(out, " b") : out;
    }
    }
}

static char *put_flags(char *out, const struct request *request, const struct result *result)
{
    bool success = result->status == STATUS_OK;
    uint64_t allowed = returnable(request, success);
    for (size_t index = 0; index < request->return_count; index++) {
        char letter = request->returns[index];
        if (allowed & BIT(letter)) {
            out[0] = ' ';
            out[1] = letter;
            out = put_token(out + 2, letter, request, result);
        }
    }
    if (success && request->command == COMMAND_GET) {
        if (result->token_sent)
            out = REPLY_PUT(out, " Z");
        if (result->stale)
            out = REPLY_PUT(out, " X");
        if (result->won)
            out = REPLY_PUT(out, " W");
    }
    return REPLY_PUT(out, "\r\n");
}

static char *put_inspection(char *out, const struct request *request, const struct result *result)
{
    out = put_key(REPLY_PUT(out, "ME "), request, shows_base64(request, result));
    out = put_ttl(REPLY_PUT(out, " exp="), result->ttl);
    out = reply_put_number(REPLY_PUT(out, " la="), result->idle_seconds);
    out = reply_put_number(REPLY_PUT(out, " cas="), result->cas);
    out = stpcpy(out, result->fetched ? " fetch=yes" : " fetch=no");
    out = reply_put_number(REPLY_PUT(out, " cls="), result->class_id);
    out = reply_put_number(REPLY_PUT(out, " size="), result->size);
    return REPLY_PUT(out, "\r\n");
}

static char *put_counter(char *out, const struct request *request, const struct result *result)
{
    char digits[NUMBER_DIGITS_MAX];
    size_t length = (size_t)(number_format(digits, result->number) - digits);
    out = put_flags(reply_put_number(REPLY_PUT(out, "VA "), length), request, result);
    out = mempcpy(out, digits, length);
    return REPLY_PUT(out, "\r\n");
}

char *reply_meta(char *out, const struct request *request, const struct result *result)
{
    static const char codes[][2] = {
        [STATUS_OK] = {'H', 'D'},
        [STATUS_NOT_FOUND] = {'N', 'F'},
        [STATUS_EXISTS] = {'E', 'X'},
        [STATUS_NOT_STORED] = {'N', 'S'},
    };
    if (unlikely(result->status >= STATUS_UNKNOWN_COMMAND))
        return request->options & OPTION_REPLY_LATER ? out : reply_error_line(out, result->status);
    bool success = result->status == STATUS_OK, quiet = request->options & OPTION_QUIET;
    bool with_value = success && request->options & OPTION_WITH_VALUE;
    switch (request->command) {
    case COMMAND_GET:
        if (with_value) {
            out = reply_put_number(REPLY_PUT(out, "VA "), result->length);
            return put_flags(out, request, result);
        }
        if (!success)
            return quiet ? out : put_flags(REPLY_PUT(out, "EN"), request, result);
        break;
    case COMMAND_NOOP:
        return REPLY_PUT(out, "MN\r\n");
    case COMMAND_INSPECT:
        return success ? put_inspection(out, request, result) : REPLY_PUT(out, "EN\r\n");
    default:
        if (success && quiet)
            return out;
        if (with_value && request->command == COMMAND_ARITHMETIC)
            return put_counter(out, request, result);
    }
    memcpy(out, codes[result->status], 2);
    return put_flags(out + 2, request, result);
}
