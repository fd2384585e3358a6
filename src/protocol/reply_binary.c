#include <endian.h>

#include "protocol/binary.h"
#include "protocol/reply.h"

struct failure {
    uint16_t code;
    const char *text;
};

static const struct failure failures[STATUS_COUNT] = {
    [STATUS_NOT_FOUND] = {0x01, "Not found"},
    [STATUS_EXISTS] = {0x02, "Data exists for key."},
    [STATUS_TOO_LARGE] = {0x03, "Too large."},
    [STATUS_BAD_FORMAT] = {0x04, "Invalid arguments"},
    [STATUS_NOT_STORED] = {0x05, "Not stored."},
    [STATUS_NOT_NUMBER] = {0x06, "Non-numeric server-side value for incr or decr"},
    [STATUS_FLUSH_DISABLED] = {0x20, "Auth failure."},
    [STATUS_UNAUTHENTICATED] = {0x20, "Auth failure."},
    [STATUS_AUTHENTICATION_FAILED] = {0x20, "Auth failure."},
    [STATUS_UNKNOWN_COMMAND] = {0x81, "Unknown command"},
    [STATUS_NO_MEMORY] = {0x82, "Out of memory"},
};

static ALWAYS_INLINE char *put_header(char *out, const struct request *request, uint16_t code,
                                      size_t extras, size_t key, size_t value, uint64_t cas)
{
    const struct binary_header *asked = (const struct binary_header *)request->start;
    *(struct binary_header *)out = (struct binary_header){
        .magic = BINARY_RESPONSE,
        .opcode = asked->opcode,
        .key_length = htobe16((uint16_t)key),
        .extras_length = (uint8_t)extras,
        .status = htobe16(code),
        .body_length = htobe32((uint32_t)(extras + key + value)),
        .opaque = asked->opaque,
        .cas = htobe64(cas),
    };
    return out + sizeof *asked;
}

static char *put_text(char *out, const struct request *request, uint16_t code, const char *text)
{
    size_t length = strlen(text);
    return mempcpy(put_header(out, request, code, 0, 0, length, 0), text, length);
}

static char *put_lookup(char *out, const struct request *request, const struct result *result)
{
    size_t key = request->options & OPTION_WITH_KEY ? request->key_length : 0;
    if (result->status == STATUS_OK) {
        uint32_t flags = htobe32(result->flags);
        size_t value = request->options & OPTION_WITH_VALUE ? result->length : 0;
        out = put_header(out, request, 0, sizeof flags, key, value, result->cas);
        memcpy(out, &flags, sizeof flags);
        return reply_put_key(out + sizeof flags, request->key, key);
    }
    const struct failure *miss = &failures[STATUS_NOT_FOUND];
    if (request->options & OPTION_QUIET)
        return out;
    if (!key)
        return put_text(out, request, miss->code, miss->text);
    return reply_put_key(put_header(out, request, miss->code, 0, key, 0, 0), request->key, key);
}

static char *put_owed(char *out, const struct request *request)
{
    struct binary_header asked = {.opcode = request->owed.opcode, .opaque = request->owed.opaque};
    const struct failure *failure = &failures[request->owed.status];
    return put_text(out, &(struct request){.start = (const char *)&asked}, failure->code,
                    failure->text);
}

static __attribute__((noinline)) char *put_failure(char *out, const struct request *request,
                                                   enum status status)
{
    if (request->options & OPTION_REPLY_LATER)
        return out;
    if (request->options & OPTION_OWED)
        return put_owed(out, request);
    if (status == STATUS_NOT_STORED && request->mode == STORE_ADD)
        status = STATUS_EXISTS;
    else if (status == STATUS_NOT_STORED && request->mode == STORE_REPLACE)
        status = STATUS_NOT_FOUND;
    return put_text(out, request, failures[status].code, failures[status].text);
}

char *reply_binary(char *out, const struct request *request, const struct result *result)
{
    if (request->command == COMMAND_GET && likely(result->status <= STATUS_NOT_FOUND))
        return put_lookup(out, request, result);
    if (result->status != STATUS_OK)
        return put_failure(out, request, result->status);
    if (request->options & OPTION_QUIET)
        return out;
    switch (request->command) {
    case COMMAND_ARITHMETIC: {
        uint64_t number = htobe64(result->number);
        out = put_header(out, request, 0, 0, 0, sizeof number, result->cas);
        return mempcpy(out, &number, sizeof number);
    }
    case COMMAND_VERSION:
        return put_text(out, request, 0, PROTOCOL_LEVEL);
    case COMMAND_MECHANISMS:
        return put_text(out, request, 0, "PLAIN");
    case COMMAND_AUTHENTICATE:
        return put_text(out, request, 0, "Authenticated");
    default:
        return put_header(out, request, 0, 0, 0, 0, result->cas);
    }
}

void reply_binary_statistic(struct buffer *out, const struct request *request, const char *name,
                            const char *value)
{
    char header[sizeof(struct binary_header)];
    put_header(header, request, 0, 0, strlen(name), strlen(value), 0);
    buffer_append(out, header, sizeof header);
    buffer_append_text(out, name);
    buffer_append_text(out, value);
}
