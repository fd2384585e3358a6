/* The binary protocol's header and parser. Private to src/protocol. */
#pragma once

#include <stdint.h>

#include "protocol/parser.h"

enum {
    BINARY_REQUEST = 0x80,
    BINARY_RESPONSE = 0x81,
};

/* Numbers are big-endian. Extras, key and value follow, in that order. */
struct binary_header {
    uint8_t magic;
    uint8_t opcode;
    uint16_t key_length;
    uint8_t extras_length;
    uint8_t data_type;
    uint16_t status;
    uint32_t body_length;
    uint32_t opaque;
    uint64_t cas;
} __attribute__((packed));

_Static_assert(sizeof(struct binary_header) == 24, "as on the wire");

/* As parser_next(). The caller has set `request->start`. */
bool binary_parse(struct parser *parser, struct input *input, struct request *request);
