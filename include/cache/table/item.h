/* An item starts a chunk:
 *
 *     | cas 8 | expires 4 | value length 2 | key length 1 | bits 1 | key | flags 0 or 4 | value |
 *
 * In the chained class the value runs on through further chunks, its links, and each of them, the
 * head too, ends in a trailer.
 *
 * While an item is in the index its key never changes, and the rest changes only under its shard's
 * lock with the version odd. A chain's value never changes at all. */
#pragma once

#include "cache/memory/link.h"
#include "cache/memory/racy.h"

struct item {
    uint64_t cas;
    uint32_t expires;
    uint16_t short_length; /* of the value; a chain's is in its trailer */
    uint8_t key_length;
    uint8_t bits; /* enum cache_mark, and ITEM_HAS_FLAGS */
};

enum {
    ITEM_HAS_FLAGS = 0x80,
};

static ALWAYS_INLINE struct item item_peek(const char *chunk)
{
    union {
        uint64_t words[2];
        struct item item;
    } copy = {.words = {racy_load64(chunk), racy_load64(chunk + 8)}};
    return copy.item;
}

static inline const char *item_key(const char *chunk)
{
    return chunk + sizeof(struct item);
}

static inline uint32_t item_prefix_size(uint32_t key_length, bool has_flags)
{
    return sizeof(struct item) + key_length + (has_flags ? sizeof(uint32_t) : 0);
}

static inline uint32_t item_value_offset(const struct item *item)
{
    return item_prefix_size(item->key_length, item->bits & ITEM_HAS_FLAGS);
}

static inline uint32_t item_flags(const struct item *item, const char *chunk)
{
    return item->bits & ITEM_HAS_FLAGS ? racy_load32(item_key(chunk) + item->key_length) : 0;
}
