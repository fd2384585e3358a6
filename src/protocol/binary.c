#include "protocol/binary.h"

#include <endian.h>

#include "base/compiler.h"
#include "protocol/refusal.h"

enum presence {
    NONE,
    OPTIONAL,
    REQUIRED,
};

struct opcode {
    bool known;
    uint8_t command;
    uint8_t extras_length;
    uint8_t key;
    bool has_value;
    uint8_t mode;
    uint32_t options;
};

#define GET(options)                                                                               \
    {                                                                                              \
        true, COMMAND_GET, 0, REQUIRED, false, 0, OPTION_WITH_VALUE | (options)                    \
    }
#define TOUCH(options)                                                                             \
    {                                                                                              \
        true, COMMAND_GET, 4, REQUIRED, false, 0, OPTION_TOUCH | (options)                         \
    }
#define STORE(mode, extras, options)                                                               \
    {                                                                                              \
        true, COMMAND_STORE, extras, REQUIRED, true, mode, options                                 \
    }
#define KEYED(command, extras, options)                                                            \
    {                                                                                              \
        true, command, extras, REQUIRED, false, 0, options                                         \
    }
#define BARE(command, extras, options)                                                             \
    {                                                                                              \
        true, command, extras, NONE, false, 0, options                                             \
    }

static const struct opcode opcodes[] = {
    [0x00] = GET(0),
    [0x01] = STORE(STORE_SET, 8, OPTION_DROP_ON_FAILURE),
    [0x02] = STORE(STORE_ADD, 8, 0),
    [0x03] = STORE(STORE_REPLACE, 8, 0),
    [0x04] = KEYED(COMMAND_DELETE, 0, 0),
    [0x05] = KEYED(COMMAND_ARITHMETIC, 20, 0),
    [0x06] = KEYED(COMMAND_ARITHMETIC, 20, OPTION_DECREMENT),
    [0x07] = BARE(COMMAND_CLOSE, 0, 0),
    [0x08] = BARE(COMMAND_FLUSH, 4, 0),
    [0x09] = GET(OPTION_QUIET),
    [0x0a] = BARE(COMMAND_NOOP, 0, 0),
    [0x0b] = BARE(COMMAND_VERSION, 0, 0),
    [0x0c] = GET(OPTION_WITH_KEY),
    [0x0d] = GET(OPTION_WITH_KEY | OPTION_QUIET),
    [0x0e] = STORE(STORE_APPEND, 0, 0),
    [0x0f] = STORE(STORE_PREPEND, 0, 0),
    [0x10] = {true, COMMAND_STATS, 0, OPTIONAL, false, 0, 0},
    [0x11] = STORE(STORE_SET, 8, OPTION_DROP_ON_FAILURE | OPTION_QUIET),
    [0x12] = STORE(STORE_ADD, 8, OPTION_QUIET),
    [0x13] = STORE(STORE_REPLACE, 8, OPTION_QUIET),
    [0x14] = KEYED(COMMAND_DELETE, 0, OPTION_QUIET),
    [0x15] = KEYED(COMMAND_ARITHMETIC, 20, OPTION_QUIET),
    [0x16] = KEYED(COMMAND_ARITHMETIC, 20, OPTION_DECREMENT | OPTION_QUIET),
    [0x17] = BARE(COMMAND_CLOSE, 0, OPTION_QUIET),
    [0x18] = BARE(COMMAND_FLUSH, 4, OPTION_QUIET),
    [0x19] = STORE(STORE_APPEND, 0, OPTION_QUIET),
    [0x1a] = STORE(STORE_PREPEND, 0, OPTION_QUIET),
    [0x1c] = TOUCH(0),
    [0x1d] = TOUCH(OPTION_WITH_VALUE),
    [0x1e] = TOUCH(OPTION_WITH_VALUE | OPTION_QUIET),
    [0x20] = BARE(COMMAND_MECHANISMS, 0, 0),
    [0x21] = {true, COMMAND_AUTHENTICATE, 0, REQUIRED, true, 0, 0},
    [0x22] = {true, COMMAND_AUTHENTICATE, 0, REQUIRED, true, 0, 0},
    [0x23] = TOUCH(OPTION_WITH_VALUE | OPTION_WITH_KEY),
    [0x24] = TOUCH(OPTION_WITH_VALUE | OPTION_WITH_KEY | OPTION_QUIET),
};

static uint32_t read_u32(const char *at)
{
    uint32_t value;
    memcpy(&value, at, sizeof value);
    return be32toh(value);
}

static uint64_t read_u64(const char *at)
{
    return (uint64_t)read_u32(at) << 32 | read_u32(at + 4);
}

static bool has_shape(const struct opcode *opcode, size_t extras, size_t key, size_t value)
{
    bool extras_fit =
        extras == opcode->extras_length || (extras == 0 && opcode->command == COMMAND_FLUSH);
    return extras_fit && opcode->key != (key ? NONE : REQUIRED) && (opcode->has_value || !value);
}

/* SASL PLAIN is "[IDENTITY]\0USER\0PASSWORD". Some clients name the user as the identity and some
 * put anything there; all users have the same rights, so it is ignored. */
static void take_credentials(struct request *request)
{
    bool plain = word_is((struct word){request->key, request->key_length}, "PLAIN");
    request->key_length = 0;
    if (!plain || !request->value)
        return;
    const char *end = request->value + request->value_length;
    const char *first = memchr(request->value, '\0', request->value_length);
    const char *second = first ? memchr(first + 1, '\0', (size_t)(end - first - 1)) : NULL;
    if (second && second - first - 1 <= REQUEST_KEY_MAX) {
        request->key = first + 1;
        request->key_length = (uint8_t)(second - first - 1);
        request->value = second + 1;
        request->value_length = (uint32_t)(end - second - 1);
    }
}

static void take_fields(struct request *request, const char *extras, size_t extras_length)
{
    uint32_t compare = request->cas ? OPTION_COMPARE : 0;
    switch (request->command) {
    case COMMAND_STORE:
        request->flags = extras_length ? read_u32(extras) : 0;
        request->exptime = extras_length ? read_u32(extras + 4) : 0;
        request->options |= compare;
        break;
    case COMMAND_DELETE:
        request->options |= compare;
        break;
    case COMMAND_ARITHMETIC:
        request->delta = read_u64(extras);
        request->initial = read_u64(extras + 8);
        request->vivify_exptime = read_u32(extras + 16);
        request->options |= compare | (request->vivify_exptime == UINT32_MAX ? 0 : OPTION_VIVIFY);
        break;
    case COMMAND_STATS:
        request->value = request->key;
        request->value_length = request->key_length;
        break;
    case COMMAND_AUTHENTICATE:
        take_credentials(request);
        break;
    default:
        request->exptime = extras_length ? read_u32(extras) : 0;
    }
}

/* A binary reply repeats the opcode and opaque of its request. Without a valid header there can be
 * none, so the connection just closes. */
static bool close_silently(struct input *input, struct request *request)
{
    input->at = input->end;
    request->options = OPTION_QUIET;
    return request_close(request, STATUS_OK);
}

/* A packet of the wrong shape ends the connection, as in memcached. A store's body is read first:
 * closing with bytes unread resets the connection, and the client would lose the error. A store
 * whose only fault is a long key is framed well, so its connection goes on. */
static __attribute__((noinline)) bool refuse_packet(struct parser *parser, struct request *request,
                                                    const struct opcode *opcode)
{
    const struct binary_header *header = (const struct binary_header *)request->start;
    if (opcode->command != COMMAND_STORE)
        return request_close(request, STATUS_BAD_FORMAT);
    refusal_skip(parser, request, sizeof *header + be32toh(header->body_length), STATUS_BAD_FORMAT);
    parser->owed.closes = header->extras_length != opcode->extras_length || !header->key_length;
    return request_answer(request, STATUS_BAD_FORMAT);
}

bool binary_parse(struct parser *parser, struct input *input, struct request *request)
{
    const struct binary_header *header = (const struct binary_header *)input->at;
    size_t available = (size_t)(input->end - input->at);
    request->dialect = DIALECT_BINARY;
    request->options = 0;
    if (unlikely((uint8_t)*input->at != BINARY_REQUEST))
        return close_silently(input, request);
    if (unlikely(available < sizeof *header))
        return parser->give_up && close_silently(input, request);

    static const struct opcode unknown;
    const struct opcode *opcode =
        header->opcode < COUNT_OF(opcodes) ? &opcodes[header->opcode] : &unknown;
    size_t extras = header->extras_length, key = be16toh(header->key_length);
    size_t body = be32toh(header->body_length), value = body - extras - key;
    bool authenticates = opcode->command == COMMAND_AUTHENTICATE;
    if (unlikely(extras + key > body))
        return request_close(request, STATUS_UNKNOWN_COMMAND);
    if (unlikely(parser->locked) && !authenticates && opcode->command != COMMAND_MECHANISMS)
        return request_close(request, STATUS_UNAUTHENTICATED);
    if (unlikely(key > REQUEST_KEY_MAX ||
                 (opcode->known && !has_shape(opcode, extras, key, value))))
        return refuse_packet(parser, request, opcode);

    size_t head = sizeof *header + extras + key, whole = head + value - parser->apart;
    bool too_large = value > (authenticates ? PARSER_CREDENTIALS_MAX : parser->max_value);
    size_t needed = too_large ? head : whole;
    if (unlikely(!opcode->known)) {
        request_answer(request, STATUS_UNKNOWN_COMMAND);
        return refusal_skip(parser, request, whole, STATUS_UNKNOWN_COMMAND);
    }
    if (unlikely(available < head && parser->give_up)) {
        parser->skip = whole;
        return request_answer(request, STATUS_NO_MEMORY);
    }
    if (unlikely(available < needed) && !parser->give_up) {
        parser->awaited = (struct awaited_value){(uint32_t)head, (uint32_t)value, (uint8_t)key};
        input->wanted = needed;
        return false;
    }

    request->command = opcode->command;
    request->mode = opcode->mode;
    request->options = opcode->options;
    request->status = STATUS_OK;
    request->key = input->at + sizeof *header + extras;
    request->key_length = (uint8_t)key;
    request->value = input->at + head;
    request->value_length = (uint32_t)value;
    request->cas = be64toh(header->cas);
    if (unlikely(too_large || available < whole)) {
        refusal_of_value(parser, request, whole, too_large);
    } else {
        input->at += whole;
        request->options |= parser->apart ? OPTION_VALUE_APART : 0;
    }
    parser->apart = 0;
    take_fields(request, request->start + sizeof *header, extras);
    return true;
}
