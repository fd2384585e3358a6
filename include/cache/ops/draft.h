/* An item that is yet to be stored, and how it is written into its chunks. */
#pragma once

#include "cache/table/chain.h"

enum part_source {
    PART_BYTES,
    PART_OLD_VALUE,
    PART_SPACES,
};

struct part {
    const char *bytes;
    uint32_t length;
    enum part_source source;
};

/* The item to store. Its value is its two parts in a row. */
struct draft {
    struct part parts[2];
    uint32_t flags;
    cache_time expires;
    uint8_t marks;
    bool needs_old; /* it could not be stored if the old item were evicted meanwhile */
};

/* Where the bytes of a PART_OLD_VALUE are: in the chain that is pinned, or else in the copy. */
struct old_value {
    const struct table *table;
    struct cache_pin *pin;
    const char *copy;
};

static inline uint32_t draft_length(const struct draft *draft)
{
    return draft->parts[0].length + draft->parts[1].length;
}

static inline bool draft_uses_old_value(const struct draft *draft)
{
    return draft->parts[0].source == PART_OLD_VALUE || draft->parts[1].source == PART_OLD_VALUE;
}

/* Writes `length` bytes of a part, from `offset` on. The calls for one part come in order. */
static ALWAYS_INLINE void draft_write_part(const struct part *part, const struct old_value *old,
                                           uint32_t offset, char *out, uint32_t length)
{
    assert(offset + length <= part->length);
    if (likely(part->source == PART_BYTES))
        memcpy(out, part->bytes + offset, length);
    else if (part->source == PART_SPACES)
        memset(out, ' ', length);
    else if (old->pin->item)
        chain_read(old->table, old->pin, out, length);
    else
        memcpy(out, old->copy + offset, length);
}

static inline void draft_write_key(const struct cache_key *key, char *chunk)
{
    ((struct item *)chunk)->key_length = key->length;
    memcpy(chunk + sizeof(struct item), key->bytes, key->length);
}

/* This and the next need the key to be in the chunk. */
static ALWAYS_INLINE void draft_write_header(const struct draft *draft, struct item *item,
                                             uint64_t cas)
{
    item->cas = cas;
    item->expires = draft->expires;
    item->short_length = draft_length(draft);
    item->bits = draft->marks | (draft->flags ? ITEM_HAS_FLAGS : 0);
    if (draft->flags)
        memcpy((char *)(item + 1) + item->key_length, &draft->flags, sizeof draft->flags);
}

/* Writes the header and the value of an item that is one chunk. */
static ALWAYS_INLINE void draft_write_plain(const struct draft *draft, const struct old_value *old,
                                            struct item *item, uint64_t cas)
{
    draft_write_header(draft, item, cas);
    race_point();
    const struct part *parts = draft->parts;
    char *value = (char *)item + item_value_offset(item);
    if (parts[0].length)
        draft_write_part(&parts[0], old, 0, value, parts[0].length);
    if (unlikely(parts[1].length))
        draft_write_part(&parts[1], old, 0, value + parts[0].length, parts[1].length);
}

/* Writes the key and the value into a new chain. The header has to wait until the chain is stored,
 * since only then is its CAS number known. */
void draft_write_chain(const struct draft *draft, const struct old_value *old,
                       const struct cache_key *key, node_id head);
