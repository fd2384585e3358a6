/* An item that is yet to be stored, and how it is written into its memory. */
#pragma once

#include "cache/ops/handle.h"
#include "cache/table/entry.h"

/* Some of a value: `length` bytes, of which the first `direct` are at `bytes`. The rest is in
 * `body`, or without one is spaces. */
struct part {
    const char *bytes;
    uint32_t direct;
    uint32_t length;
    piece_id body;
    bool is_old_value; /* it points into the key's item, and so is valid only under the lock */
};

/* The item to store. Its value is its two parts in a row. */
struct draft {
    struct part parts[2];
    struct cache_upload
        *upload; /* if set, it is the whole value, and the item may take its body over */
    uint32_t flags;
    cache_time expires;
    struct cache_new_cas new_cas;
    uint64_t sequence; /* 0: the next one */
    uint8_t marks;
    uint8_t fields; /* enum item_field: those that it must have even if it does not need them yet */
    bool needs_old; /* it could not be stored if the old item were evicted meanwhile */
    bool from_old;  /* its value follows from the old item's */
};

static inline struct part part_of_bytes(const char *bytes, uint32_t length)
{
    return (struct part){.bytes = bytes, .direct = length, .length = length};
}

static inline struct part part_of_upload(const struct cache_upload *upload)
{
    return (struct part){upload->start, upload->start_length, upload->length, upload->cursor.body,
                         false};
}

static inline struct part part_of_entry(const struct entry *entry)
{
    struct item_body body = entry_body(entry);
    return (struct part){entry_value(entry), entry->item->short_length, body.value_length,
                         body.first, true};
}

static inline uint32_t draft_length(const struct draft *draft)
{
    return draft->parts[0].length + draft->parts[1].length;
}

/* Whether it is the old item in another layout, and so neither a new item nor a use of that one. */
static inline bool draft_keeps_item(const struct draft *draft)
{
    return unlikely(draft->sequence);
}

/* The fields that it has as a small item. */
static ALWAYS_INLINE uint8_t draft_fields(const struct draft *draft)
{
    return draft->fields | (draft->expires ? ITEM_EXPIRES : 0) | (draft->flags ? ITEM_FLAGS : 0) |
           (draft->new_cas.given ? ITEM_CAS : 0);
}

static inline void draft_write_key(const struct cache_key *key, struct item *item)
{
    item->key_length = key->length;
    memcpy(item + 1, key->bytes, key->length);
}

/* Writes the header and the fields, but for ITEM_BODY. The item has no copy on disk. The key must
 * be in the chunk. Returns where the value goes. */
static ALWAYS_INLINE char *draft_write_header(const struct draft *draft, struct item *item,
                                              uint8_t fields, uint64_t sequence,
                                              uint32_t short_length)
{
    uint64_t cas = draft->new_cas.given ? draft->new_cas.value : sequence;
    item->sequence = sequence;
    item->short_length = short_length;
    item->bits = draft->marks | fields;
    if (fields) {
        item_set(item, ITEM_EXPIRES, &draft->expires, sizeof draft->expires);
        item_set(item, ITEM_FLAGS, &draft->flags, sizeof draft->flags);
        if (unlikely(fields & (ITEM_CAS | ITEM_DISK))) {
            item_set(item, ITEM_CAS, &cas, sizeof cas);
            item_set(item, ITEM_DISK, &(uint64_t){0}, sizeof(uint64_t));
        }
    }
    race_point();
    return (char *)item + item_field_offset(item, ITEM_VALUE);
}

/* Copies the whole value of two parts, to one place or into an upload that has room for it. */
void draft_copy_value(const struct pool *pool, const struct part *parts, char *out);
void draft_fill_upload(const struct cache_session *handle, const struct part *parts,
                       struct cache_upload *upload);
