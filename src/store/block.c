#include "store/block.h"

#include <assert.h>

#include "store/checksum.h"
#include "store/endian.h"

enum {
    MAGIC_SIZE = 8,
    CHECKSUM_AT = 16,
    NUMBER_AT = 24, /* the checksum covers all from here on */
    FLAG_LAST = 1,
};

static const char magic[] = "\x89NBQRST\n";

static uint64_t checksum(const char *bytes)
{
    return store_checksum(bytes + NUMBER_AT, STORE_BLOCK_SIZE - NUMBER_AT);
}

void store_block_seal(char *bytes, const struct store_block *block)
{
    assert(block->carried <= block->length && block->length <= STORE_PAYLOAD_SIZE);
    char *out = mempcpy(bytes, magic, MAGIC_SIZE);
    store_put(&out, STORE_VERSION, 4);
    store_put(&out, ~(uint32_t)STORE_VERSION, 4);
    char *checksum_out = out;
    out = bytes + NUMBER_AT;
    store_put(&out, block->number, 8);
    store_put(&out, block->file_id, 8);
    store_put(&out, block->length, 2);
    store_put(&out, block->carried, 2);
    store_put(&out, block->is_last ? FLAG_LAST : 0, 4);
    out = mempcpy(out, block->label, STORE_LABEL_SIZE);
    memset(out + block->length, 0, STORE_PAYLOAD_SIZE - block->length);
    store_put(&checksum_out, checksum(bytes), 8);
}

/* The version is followed by its complement. Without that, one flipped bit could make a file seem
 * to be of a later version, which is refused where a damaged one is not. */
bool store_block_recognize(const char *bytes, size_t length, uint64_t number, uint32_t *version)
{
    *version = 0;
    if (!length || memcmp(bytes, magic, MIN_OF(length, MAGIC_SIZE)) != 0)
        return false;
    if (length >= CHECKSUM_AT) {
        const char *in = bytes + MAGIC_SIZE;
        uint32_t stated = store_get(&in, 4);
        *version = store_get(&in, 4) == (uint32_t)~stated ? stated : 0;
    }
    /* An archive or a disk image may hold a block file, but not with the blocks in their places. */
    const char *in = bytes + NUMBER_AT;
    return !number || (length >= NUMBER_AT + 8 && store_get(&in, 8) == number);
}

bool store_block_check(const char *bytes, uint64_t number, struct store_block *block)
{
    uint32_t version;
    const char *in = bytes + CHECKSUM_AT;
    if (!store_block_recognize(bytes, STORE_BLOCK_SIZE, number, &version) ||
        version != STORE_VERSION || store_get(&in, 8) != checksum(bytes))
        return false;
    block->number = store_get(&in, 8);
    block->file_id = store_get(&in, 8);
    block->length = store_get(&in, 2);
    block->carried = store_get(&in, 2);
    block->is_last = store_get(&in, 4) & FLAG_LAST;
    block->label = in;
    return block->number == number && block->carried <= block->length &&
           block->length <= STORE_PAYLOAD_SIZE;
}
