/* The binary protocol. Random bytes rarely make a second packet, so most inputs are recipes. */
#include "fuzz/value.h"

enum {
    RAW = 128, /* in the first byte: the rest is sent as it is */
    RECIPE_BYTES = 4,
};

/* A recipe is an opcode, the lengths of extras and key, that of the value, a CAS number, and then
 * the body. */
static void cook(struct buffer *packets, const uint8_t *at, const uint8_t *end)
{
    static const uint8_t extras_lengths[] = {0, 4, 8, 20};
    while (end - at >= RECIPE_BYTES) {
        uint8_t header[24] = {0x80, at[0] % 40};
        header[3] = at[1] / 4 % 8;
        header[4] = extras_lengths[at[1] % 4];
        header[11] = header[3] + header[4] + at[2] % 32;
        header[23] = at[3];
        at += RECIPE_BYTES;
        size_t body = MIN_OF(header[11], (size_t)(end - at));
        buffer_append(packets, header, sizeof header);
        buffer_append(packets, at, body);
        at += body;
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size <= RECIPE_BYTES)
        return 0;
    struct buffer packets = {0};
    if (data[0] & RAW)
        buffer_append(&packets, data + 1, size - 1);
    else
        cook(&packets, data + 1, data + size);
    fuzz_protocol(PROTOCOL_BINARY, data[0], packets.bytes, packets.length);
    fuzz_binary_value(data[0], data + 1, size - 1);
    buffer_free(&packets);
    return 0;
}
