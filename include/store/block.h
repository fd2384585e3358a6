/* A block file is a row of blocks of one size, which hold typed records. doc/restart-format.md
 * describes every byte.
 *
 * The file has no header of its own. Each block has a checksum and a copy of the file's *label*,
 * the few bytes without which no record can be understood. So any block can be read without the
 * others, by any thread, and damage costs only the records that touch a bad block. Since blocks
 * start at fixed places, a reader never has to search for the next one, and cannot be misled by a
 * record that happens to contain a block. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    STORE_VERSION = 1,
    STORE_BLOCK_SIZE = 32 << 10,
    STORE_LABEL_SIZE = 64,
    STORE_HEADER_SIZE = 48 + STORE_LABEL_SIZE,
    STORE_PAYLOAD_SIZE = STORE_BLOCK_SIZE - STORE_HEADER_SIZE,

    STORE_RECORD_HEAD = 5, /* a record's length and type */
    /* So many bytes of a record, or all if it has fewer, lie in the block in which it starts. The
     * rest goes on in the blocks behind that one. */
    STORE_DIRECT_MAX = 4608,
};

struct store_block {
    uint64_t number;  /* its place in the file, from 0 */
    uint64_t file_id; /* random; tells the blocks of one writing from those of another */
    uint16_t length;  /* of the payload */
    uint16_t carried; /* the payload's first so many bytes continue an earlier block's record */
    bool is_last;
    const char *label;
};

/* Completes a block whose payload is in place. */
void store_block_seal(char *bytes, const struct store_block *block);

/* Returns false unless these STORE_BLOCK_SIZE bytes are an intact block with this number. */
bool store_block_check(const char *bytes, uint64_t number, struct store_block *block);

/* Whether bytes from the place of this block look like the start of one, even of a damaged one or
 * of another version. `*version` is 0 if it cannot be trusted. */
bool store_block_recognize(const char *bytes, size_t length, uint64_t number, uint32_t *version);
