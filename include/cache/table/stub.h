/* Items whose value is on disk. The field ITEM_DISK holds its *location*, or 0 if there is none:
 *
 *     | position in the disk log, in its units: 34 bits | the value's length less one: 30 bits |
 *
 * An item with a location holds that record of the log. It is either a *stub*, which has no value
 * in memory, or an ordinary item whose value the disk has too, and which can thus become a stub
 * without a write. Only holders of the shard's lock read or write the field. */
#pragma once

#include "cache/table/entry.h"
#include "store/disk_log.h"
#include "store/disk_record.h"

enum {
    STUB_LENGTH_BITS = 64 - DISK_LOG_POSITION_BITS,
    STUB_VALUE_MIN = 32, /* a stub would hardly be smaller than an item with a shorter value */
};

static inline uint64_t stub_make_location(const struct disk_log *log, uint64_t position,
                                          uint32_t value_length)
{
    assert(value_length >= STUB_VALUE_MIN && value_length <= CACHE_VALUE_MAX);
    return position >> log->unit_shift << STUB_LENGTH_BITS | (value_length - 1);
}

static inline uint64_t stub_position(const struct disk_log *log, uint64_t location)
{
    return location >> STUB_LENGTH_BITS << log->unit_shift;
}

static inline uint32_t stub_value_length(uint64_t location)
{
    return (location & ((UINT64_C(1) << STUB_LENGTH_BITS) - 1)) + 1;
}

static inline uint32_t stub_record_size(uint32_t key_length, uint64_t location)
{
    return disk_record_size(key_length, stub_value_length(location));
}

static inline uint64_t stub_location(const struct entry *entry)
{
    const struct item *item = entry->item;
    return item->bits & ITEM_DISK
               ? racy_load64((const char *)item + item_field_offset(item, ITEM_DISK))
               : 0;
}

static inline void stub_set_location(const struct entry *entry, uint64_t location)
{
    assert(!location || entry->item->bits & ITEM_DISK);
    item_set(entry->item, ITEM_DISK, &location, sizeof location);
}

/* As disk_log_hold() and disk_log_release(). They do nothing for the location 0. */
void stub_hold(const struct table *table, uint32_t key_length, uint64_t location);
void stub_release(const struct table *table, uint32_t key_length, uint64_t location);

/* A free chunk of a class for stubs, or one of a new page. `keep` is as for slab_grow(). */
node_id stub_take_chunk(struct session *session, struct slab_class *class, int64_t keep);

/* Replaces a live item by a stub for the record at `location`, whose hold passes to the stub. The
 * stub has the fields that it needs, and `fields` too, and `entry` becomes the stub. The old item
 * is unlinked; its chunk is for its owner to free (entry.h). The caller tells the crawler of the
 * stub.
 *
 * It never evicts, since it runs under a shard's lock, and often within an eviction. If the stub's
 * class has no free chunk, it overdraws the budget by a page. Returns false, with nothing changed,
 * only if there is no address space for that. */
bool stub_replace(struct session *session, struct entry *entry, uint64_t location, uint8_t fields);
