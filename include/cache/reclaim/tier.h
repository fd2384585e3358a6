/* What the parts of the disk tier share, and the rules by which it takes items. spill.h moves
 * values to the disk, cleaner.h makes room there, and cache/ops/loads.h reads them back. */
#pragma once

#include "cache/disk.h"
#include "cache/reclaim/crawler.h"
#include "cache/reclaim/evictor.h"
#include "cache/table/stub.h"
#include "store/disk_reader.h"

struct tier {
    struct table *table;
    struct crawler *crawler;
    const struct evictor *evictor; /* reports the items that are lost */
    struct wakeup *upkeep;         /* which pays for the pages that stubs have taken */
    _Atomic uint32_t knobs[CACHE_DISK_KNOBS];
    uint64_t daily_bytes;
    uint64_t file_bytes;
    bool write_through;

    _Atomic uint64_t sampled_at; /* the tick of tier_spares_stubs()'s last look */
    _Atomic int64_t key_bytes;   /* what it found that stubs take of the budget */

    struct disk_log log;
    struct disk_read_pool reads;
    struct wakeup cleaner;
    struct recent_hits *recent;

    _Alignas(CACHE_LINE) _Atomic uint64_t counters[CACHE_DISK_COUNTERS];
    _Atomic int64_t items_to_import;
    _Atomic int64_t loading_bytes; /* of all loads that have been asked for and not yet used */
    _Atomic int64_t charged_reply_bytes; /* see cache_port_keep_reply() */
    _Atomic int64_t other_reply_bytes;
};

/* Set the first four members, and zero the rest. On failure there is nothing to close. */
bool tier_open(struct tier *tier, const struct cache_disk_config *config, uint32_t max_value,
               struct buffer *error);
void tier_close(struct tier *tier);

static inline void tier_count(struct tier *tier, enum cache_disk_counter counter, uint64_t amount)
{
    atomic_fetch_add_explicit(&tier->counters[counter], amount, memory_order_relaxed);
}

static inline uint32_t tier_knob(const struct tier *tier, enum cache_disk_knob knob)
{
    return load_relaxed(&tier->knobs[knob]);
}

static inline enum disk_pressure tier_pressure(const struct tier *tier)
{
    return load_relaxed(&tier->log.pressure);
}

static inline bool tier_takes_size(const struct tier *tier, size_t key_length, size_t value_length)
{
    return sizeof(struct item) + key_length + value_length >
               tier_knob(tier, CACHE_DISK_ITEM_SIZE) &&
           value_length >= STUB_VALUE_MIN &&
           disk_record_size(key_length, value_length) <= tier->log.config.largest_record;
}

/* Whether some items of the class may be large enough. */
bool tier_takes_class(const struct tier *tier, const struct slab_class *class);

static inline bool tier_is_over_budget(const struct tier *tier)
{
    return tier->daily_bytes && load_relaxed(&tier->log.day_bytes) >= tier->daily_bytes;
}

/* Evicting a stub loses an item to gain some 50 bytes, while moving a value to the disk gains far
 * more and loses nothing. So stubs are not evicted as long as such values have a 16th of the
 * memory. Below that, memory is full of keys, and what is left has to serve as room for new values.
 * This also brings slabs.spares_stubs up to date. */
bool tier_spares_stubs(struct tier *tier);

/* The limit less what the stubs take, but at least that 16th. */
uint64_t tier_value_room(struct tier *tier);

/* Counts and logs a read that gave no intact record. */
void tier_note_bad_read(struct tier *tier, const struct disk_read *read);

/* As cache_disk_stats() and cache_disk_segment_stats(). */
void tier_read_stats(struct tier *tier, struct cache_disk_stats *stats);
bool tier_read_segment(struct tier *tier, uint32_t id, struct cache_segment_stats *stats);
