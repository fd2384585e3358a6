#include <endian.h>

#include "tools/load/codec.h"
#include "tools/load/value.h"

enum {
    MAGIC_REQUEST = 0x80,
    MAGIC_REPLY = 0x81,

    OPCODE_GET = 0x00,
    OPCODE_SET = 0x01,
    OPCODE_ADD = 0x02,
    OPCODE_REPLACE = 0x03,
    OPCODE_DELETE = 0x04,
    OPCODE_NOOP = 0x0a,
    OPCODE_GETKQ = 0x0d,

    STATUS_OK = 0x00,
    STATUS_NOT_FOUND = 0x01,
    STATUS_EXISTS = 0x02,
    STATUS_TOO_LARGE = 0x03,
    STATUS_NOT_STORED = 0x05,
    STATUS_NO_MEMORY = 0x82, /* and those above it: troubles of the server's own */
};

/* Big-endian. */
struct header {
    uint8_t magic, opcode;
    uint16_t key_length;
    uint8_t extras_length, data_type;
    uint16_t status;
    uint32_t body_length, opaque;
    uint64_t cas;
};

static char *put_header(char *out, uint8_t opcode, size_t extras, size_t key, size_t value)
{
    struct header header = {
        .magic = MAGIC_REQUEST,
        .opcode = opcode,
        .key_length = htobe16((uint16_t)key),
        .extras_length = (uint8_t)extras,
        .body_length = htobe32((uint32_t)(extras + key + value)),
    };
    return mempcpy(out, &header, sizeof header);
}

static char *binary_encode(char *out, const struct request *request, unsigned position)
{
    static const uint8_t opcodes[LOAD_OPS] = {
        [TRACE_GET] = OPCODE_GET, [TRACE_PROBE] = OPCODE_GET,       [TRACE_SET] = OPCODE_SET,
        [TRACE_ADD] = OPCODE_ADD, [TRACE_REPLACE] = OPCODE_REPLACE, [TRACE_DELETE] = OPCODE_DELETE,
    };
    uint8_t opcode = position == CODEC_ONLY ? opcodes[request->op] : OPCODE_GETKQ;
    if (!request_has_value(request)) {
        out = put_header(out, opcode, 0, request->key_length, 0);
        out = mempcpy(out, request->key, request->key_length);
        return position == CODEC_LAST ? put_header(out, OPCODE_NOOP, 0, 0, 0) : out;
    }
    const uint32_t extras[] = {0, htobe32(request->expires)};
    out = put_header(out, opcode, sizeof extras, request->key_length, request->value_size);
    out = mempcpy(mempcpy(out, extras, sizeof extras), request->key, request->key_length);
    value_write(out, request->value_size, request->hash);
    return out + request->value_size;
}

static enum reply_kind binary_decode(struct span input, struct reply *reply)
{
    struct header header;
    reply->value = input;
    if ((uint8_t)input.bytes[0] != MAGIC_REPLY)
        return REPLY_GARBAGE;
    if (input.length < sizeof header)
        return REPLY_INCOMPLETE;
    memcpy(&header, input.bytes, sizeof header);
    size_t body = be32toh(header.body_length), key = be16toh(header.key_length);
    if (body < header.extras_length + key || body - header.extras_length - key > LOAD_VALUE_MAX)
        return REPLY_GARBAGE;
    reply->length = sizeof header + body;
    if (input.length < reply->length)
        return REPLY_INCOMPLETE;
    reply->key = (struct span){input.bytes + sizeof header + header.extras_length, key};
    reply->value = (struct span){reply->key.bytes + key, body - header.extras_length - key};

    unsigned status = be16toh(header.status);
    if (status == STATUS_NOT_FOUND || status == STATUS_EXISTS || status == STATUS_NOT_STORED)
        return REPLY_NEGATIVE;
    if (status != STATUS_OK)
        return status == STATUS_TOO_LARGE || status >= STATUS_NO_MEMORY ? REPLY_ERROR
                                                                        : REPLY_GARBAGE;
    if (header.opcode == OPCODE_GET || header.opcode == OPCODE_GETKQ)
        return REPLY_VALUE;
    return header.opcode == OPCODE_NOOP ? REPLY_END : REPLY_DONE;
}

const struct codec binary_codec = {"binary", false, binary_encode, binary_decode};
