/* An item is one chunk. The fields behind the key are there only if their bit is set:
 *
 *     | sequence 8 | length 2 | key length 1 | bits 1 | key | fields | value |
 *
 *     fields:   | disk 8 | expires 4 | flags 4 | cas 8 | body 8 |
 *
 * The *sequence number* rises with each change of a key. It decides whether a flush has dropped the
 * item, and it is also the CAS number, unless a client has chosen one with the meta flag E.
 *
 * `length` is that of the value in this chunk. A large item has only the value's first bytes here,
 * and `body` leads to the rest (body.h). It has all the fields, so that none ever has to be added.
 *
 * `disk` says where the disk tier has the value, if it has (stub.h).
 *
 * While an item is in the index its key never changes, and the rest changes only under its shard's
 * lock, with the version odd. The functions here take the header apart from the chunk, so that a
 * reader without the lock can work from one copy of it; whatever they read then lies within a few
 * hundred bytes of the chunk's start. */
#pragma once

#include "cache/memory/pool.h"
#include "cache/memory/racy.h"

struct item {
    uint64_t sequence;
    uint16_t short_length;
    uint8_t key_length;
    uint8_t bits; /* enum cache_mark and enum item_field */
} __attribute__((packed, aligned(4)));

enum item_field {
    ITEM_DISK = 0x08,
    ITEM_EXPIRES = 0x10,
    ITEM_FLAGS = 0x20,
    ITEM_CAS = 0x40,
    ITEM_BODY = 0x80,
    ITEM_FIELDS = 0xf8,
    ITEM_VALUE = 0x100, /* for item_offset(): what lies behind them all */
};

struct item_body {
    piece_id first;
    uint32_t value_length; /* of the whole value */
};

static ALWAYS_INLINE struct item item_peek(const char *chunk)
{
    uint32_t rest = racy_load32(chunk + sizeof(uint64_t));
    struct item item = {.sequence = racy_load64(chunk)};
    memcpy(&item.short_length, &rest, sizeof rest);
    return item;
}

static inline const char *item_key(const char *chunk)
{
    return chunk + sizeof(struct item);
}

/* Where a field lies in an item that has `fields`. */
static ALWAYS_INLINE uint32_t item_offset(uint32_t key_length, unsigned fields,
                                          enum item_field field)
{
    static const uint8_t sizes[] = {0, 8,  4,  12, 4,  12, 8,  16, 8,  16, 12, 20, 12, 20, 16, 24,
                                    8, 16, 12, 20, 12, 20, 16, 24, 16, 24, 20, 28, 20, 28, 24, 32};
    return sizeof(struct item) + key_length + sizes[(fields & (field - 1)) / ITEM_DISK];
}

static ALWAYS_INLINE uint32_t item_field_offset(const struct item *item, enum item_field field)
{
    return item_offset(item->key_length, item->bits, field);
}

static inline uint8_t item_marks(const struct item *item)
{
    return item->bits & ~ITEM_FIELDS;
}

/* 0, which is CACHE_NEVER, without the field. */
static ALWAYS_INLINE uint32_t item_expires(const struct item *item, const char *chunk)
{
    return item->bits & ITEM_EXPIRES ? racy_load32(chunk + item_field_offset(item, ITEM_EXPIRES))
                                     : 0;
}

static ALWAYS_INLINE uint32_t item_flags(const struct item *item, const char *chunk)
{
    return item->bits & ITEM_FLAGS ? racy_load32(chunk + item_field_offset(item, ITEM_FLAGS)) : 0;
}

static ALWAYS_INLINE uint64_t item_cas(const struct item *item, const char *chunk)
{
    if (unlikely(item->bits & ITEM_CAS))
        return racy_load64(chunk + item_field_offset(item, ITEM_CAS));
    return item->sequence;
}

/* For a small item, `first` is NODE_NONE. */
static ALWAYS_INLINE struct item_body item_body(const struct item *item, const char *chunk)
{
    if (likely(!(item->bits & ITEM_BODY)))
        return (struct item_body){NODE_NONE, item->short_length};
    const char *field = chunk + item_field_offset(item, ITEM_BODY);
    return (struct item_body){racy_load32(field), racy_load32(field + sizeof(piece_id))};
}

/* Whether its value is on disk alone. */
static ALWAYS_INLINE bool item_is_stub(const struct item *item)
{
    return item->bits & ITEM_DISK && !item->short_length;
}

/* Writes a field, if the item has it. */
static ALWAYS_INLINE void item_set(struct item *item, enum item_field field, const void *value,
                                   size_t size)
{
    if (item->bits & field)
        memcpy((char *)item + item_field_offset(item, field), value, size);
}
