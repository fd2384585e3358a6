#include "cache/reclaim/tier.h"

#include <errno.h>

#include "base/failure.h"
#include "cache/reclaim/recent_hits.h"

_Static_assert((int)CACHE_DISK_PATHS_MAX <= (int)VOLUME_FILES_MAX, "a volume takes all the paths");

enum {
    VALUES_DIVISOR = 16,          /* see tier_spares_stubs() */
    FLIGHT_DIVISOR = 32,          /* reads that are under way take about this part of the limit, */
    FLIGHT_BYTES_MIN = 256 << 10, /* within these bounds for each thread */
    FLIGHT_BYTES_MAX = 2 << 20,
};

bool tier_open(struct tier *tier, const struct cache_disk_config *config, uint32_t max_value,
               struct buffer *error)
{
    struct table *table = tier->table;
    uint64_t limit = load_relaxed(&table->budget.limit);
    struct volume_path paths[CACHE_DISK_PATHS_MAX];
    for (unsigned at = 0; at < config->path_count; at++) {
        paths[at] = (struct volume_path){config->paths[at].path, config->paths[at].size};
        tier->file_bytes += paths[at].size;
    }
    for (unsigned knob = 0; knob < CACHE_DISK_KNOBS; knob++)
        store_relaxed(&tier->knobs[knob], config->knobs[knob]);
    tier->daily_bytes = config->daily_bytes;
    tier->write_through = config->write_through;
    wakeup_init(&tier->cleaner);
    tier->recent = recent_hits_create(limit);
    if (!tier->recent)
        return FAIL(error, "%s: out of memory", paths[0].path);
    struct disk_log_config log = {.paths = paths,
                                  .path_count = config->path_count,
                                  .largest_record = disk_record_size(CACHE_KEY_MAX, max_value),
                                  .faults = {config->delay_micros, config->fault_one_in},
                                  .other_bytes = recent_hits_bytes(tier->recent),
                                  .budget = &table->budget,
                                  .clock = table->time.clock,
                                  .cleaner = &tier->cleaner};
    if (!disk_log_open(&tier->log, &log, error)) {
        recent_hits_destroy(tier->recent);
        return false;
    }
    uint64_t flight = limit / FLIGHT_DIVISOR / table->slabs.threads;
    tier->reads = (struct disk_read_pool){
        .log = &tier->log,
        .wanted_threads = config->read_threads,
        .no_io_uring = config->no_io_uring,
        .flight_bytes = MIN_OF(MAX_OF(flight, FLIGHT_BYTES_MIN), FLIGHT_BYTES_MAX)};
    disk_read_pool_init(&tier->reads);
    return true;
}

void tier_close(struct tier *tier)
{
    disk_read_pool_destroy(&tier->reads);
    disk_log_close(&tier->log);
    recent_hits_destroy(tier->recent);
}

bool tier_takes_class(const struct tier *tier, const struct slab_class *class)
{
    const struct slabs *slabs = &tier->table->slabs;
    if (!class->policy || slabs_is_for_stubs(slabs, class))
        return false;
    uint64_t largest = slabs_is_large(slabs, class)
                           ? (uint64_t)CHUNK_SIZE_MAX << (class->id - slabs->last_small)
                           : class->chunk_size;
    return largest > tier_knob(tier, CACHE_DISK_ITEM_SIZE);
}

/* The memory that values have or can get. That of transfers and buffers counts, as it comes back.
 */
static int64_t room_for_values(const struct tier *tier)
{
    const struct table *table = tier->table;
    const struct slabs *slabs = &table->slabs;
    bool pieces = tier_takes_class(tier, &slabs->classes[slabs->last_large]);
    int64_t pages = 0;
    for (unsigned id = 1; id <= slabs->last_piece; id++)
        if (id > slabs->last_large ? pieces : tier_takes_class(tier, &slabs->classes[id]))
            pages += load_relaxed(&slabs->classes[id].page_count);
    return (pages << table->pool.page_shift) + disk_log_excess(&tier->log) +
           budget_room(&table->budget);
}

/* The index and the nodes are mostly those of stubs, where it matters. */
static int64_t bytes_of_keys(const struct table *table)
{
    int64_t pages = 0;
    for (unsigned id = 1; id <= table->slabs.last_large; id++)
        if (slabs_is_for_stubs(&table->slabs, &table->slabs.classes[id]))
            pages += load_relaxed(&table->slabs.classes[id].page_count);
    return (pages << table->pool.page_shift) + load_relaxed(&table->pool.items.bytes) +
           index_bytes(&table->index);
}

bool tier_spares_stubs(struct tier *tier)
{
    struct table *table = tier->table;
    uint64_t ticks = timeline_ticks(&table->time);
    /* While stubs are being evicted it looks every time, so that no more go than have to. */
    if (load_relaxed(&tier->sampled_at) != ticks || !load_relaxed(&table->slabs.spares_stubs)) {
        int64_t least = load_relaxed(&table->budget.limit) / VALUES_DIVISOR;
        store_relaxed(&table->slabs.spares_stubs, room_for_values(tier) > least);
        store_relaxed(&tier->key_bytes, bytes_of_keys(table));
        store_relaxed(&tier->sampled_at, ticks);
    }
    return load_relaxed(&table->slabs.spares_stubs);
}

uint64_t tier_value_room(struct tier *tier)
{
    tier_spares_stubs(tier);
    int64_t limit = load_relaxed(&tier->table->budget.limit);
    return MAX_OF(limit - load_relaxed(&tier->key_bytes), limit / VALUES_DIVISOR);
}

void tier_note_bad_read(struct tier *tier, const struct disk_read *read)
{
    tier_count(tier,
               read->error == ENOMEM ? CACHE_DISK_READ_OOM
               : read->error         ? CACHE_DISK_READ_ERRORS
                                     : CACHE_DISK_BAD_CHECKSUMS,
               1);
    disk_log_complain(&tier->log, read->position, "a value is lost", disk_read_fault(read));
}

void tier_read_stats(struct tier *tier, struct cache_disk_stats *stats)
{
    struct disk_log *log = &tier->log;
    struct disk_log_usage usage = disk_log_read_usage(log);
    *stats = (struct cache_disk_stats){
        .limit = tier->file_bytes,
        .segments = log->volume.segment_count,
        .free_segments = usage.free_segments,
        .opened_segments = usage.opened_segments,
        .objects = usage.records,
        .bytes = usage.bytes,
        .garbage_bytes = usage.garbage_bytes,
        .bytes_written = load_relaxed(&log->bytes_written),
        .day_bytes = load_relaxed(&log->day_bytes),
        .write_errors = load_relaxed(&log->write_errors),
        .queued = usage.unwritten_buffers + load_relaxed(&tier->reads.unfinished),
        .buffer_bytes = disk_log_charge(log),
        .pressure = 100 * usage.backlog,
        .direct = true,
    };
    for (unsigned at = 0; at < log->volume.file_count; at++)
        stats->direct &= log->volume.files[at].direct;
    for (unsigned counter = 0; counter < CACHE_DISK_COUNTERS; counter++)
        stats->counters[counter] = load_relaxed(&tier->counters[counter]);
    for (unsigned knob = 0; knob < CACHE_DISK_KNOBS; knob++)
        stats->knobs[knob] = tier_knob(tier, knob);
}

bool tier_read_segment(struct tier *tier, uint32_t id, struct cache_segment_stats *stats)
{
    struct disk_log *log = &tier->log;
    if (id >= log->volume.segment_count)
        return false;
    const struct segment *segment = &log->segments.each[id];
    *stats = (struct cache_segment_stats){0};
    pthread_mutex_lock(&log->lock);
    if (segment->state != SEGMENT_FREE && segment->state != SEGMENT_RESTING)
        *stats = (struct cache_segment_stats){load_relaxed(&segment->version),
                                              load_relaxed(&segment->live_bytes), segment->stream};
    pthread_mutex_unlock(&log->lock);
    return true;
}
