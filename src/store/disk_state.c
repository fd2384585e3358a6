#include "store/disk_state.h"

#include <errno.h>

#include "base/random.h"
#include "store/endian.h"

enum {
    FORMAT_VERSION = 1,
    HEAD_BYTES = 4 + 3 * 8 + DISK_LOG_HOURS * 8,
    SEGMENT_BYTES = 26,

    IN_USE = 1,
    IS_OPEN = 2,
    HAS_FAILED = 4,
    IS_ALLOCATED = 8,
};

#define AGE_MAX (UINT64_C(1) << 62)

static size_t state_size(const struct disk_log *log)
{
    return HEAD_BYTES + (size_t)SEGMENT_BYTES * log->volume.segment_count;
}

static void write_segment(char **out, const struct segment *segment, int64_t now)
{
    bool in_use = segment->state != SEGMENT_FREE && segment->state != SEGMENT_RESTING;
    store_put(out,
              (in_use ? IN_USE : 0) | (segment->state == SEGMENT_OPEN ? IS_OPEN : 0) |
                  (segment->failed ? HAS_FAILED : 0) | (segment->allocated ? IS_ALLOCATED : 0),
              1);
    store_put(out, segment->stream, 1);
    store_put(out, segment->end, 4);
    store_put(out, segment->slack, 4);
    store_put(out, load_relaxed(&segment->version), 8);
    store_put(out, now - segment->since, 8);
}

bool disk_state_save(struct disk_log *log, struct buffer *state)
{
    disk_log_write_all(log);
    uint64_t seal = random_seed() | 1;
    char *out = buffer_reserve(state, state_size(log));
    if (!out)
        errno = ENOMEM;
    if (!out || !volume_seal(&log->volume, seal))
        return false;
    state->length += state_size(log);
    int64_t now = clock_elapsed(log->config.clock);
    pthread_mutex_lock(&log->lock);
    store_put(&out, FORMAT_VERSION, 4);
    store_put(&out, seal, 8);
    store_put(&out, log->salt, 8);
    store_put(&out, log->segments.opened, 8);
    for (unsigned hour = 0; hour < DISK_LOG_HOURS; hour++)
        store_put(&out, log->hour_bytes[hour], 8);
    for (uint32_t id = 0; id < log->volume.segment_count; id++)
        write_segment(&out, &log->segments.each[id], now);
    pthread_mutex_unlock(&log->lock);
    return true;
}

/* Returns false if no save can have written it. */
static bool read_segment(const struct disk_log *log, const char **in, struct segment *segment)
{
    unsigned bits = store_get(in, 1);
    segment->state = !(bits & IN_USE) ? SEGMENT_FREE : bits & IS_OPEN ? SEGMENT_OPEN : SEGMENT_FULL;
    segment->failed = bits & HAS_FAILED;
    segment->allocated = bits & IS_ALLOCATED;
    segment->stream = store_get(in, 1);
    segment->end = store_get(in, 4);
    segment->slack = store_get(in, 4);
    store_relaxed(&segment->version, store_get(in, 8));
    uint64_t age = store_get(in, 8);
    segment->since = clock_elapsed(log->config.clock) - (int64_t)MIN_OF(age, AGE_MAX);
    return segment->stream < DISK_LOG_STREAMS && segment->end <= log->volume.segment_size &&
           segment->end % VOLUME_BLOCK == 0;
}

static void load_segments(struct disk_log *log, const char *in)
{
    for (uint32_t id = 0; id < log->volume.segment_count; id++) {
        struct segment *segment = &log->segments.each[id];
        read_segment(log, &in, segment);
        struct disk_stream *stream = &log->streams[segment->stream];
        if (segment->state == SEGMENT_OPEN && stream->segment == SEGMENT_NONE)
            stream->segment = id;
        else if (segment->state == SEGMENT_OPEN)
            segment->state = SEGMENT_FULL;
        log->segments.free_count -= segment->state != SEGMENT_FREE;
        log->segments.full_count += segment->state == SEGMENT_FULL;
    }
}

bool disk_state_load(struct disk_log *log, const char *state, size_t length)
{
    if (length != state_size(log) || !log->volume.found_seal)
        return false;
    const char *in = state, *segments = state + HEAD_BYTES;
    if (store_get(&in, 4) != FORMAT_VERSION || store_get(&in, 8) != log->volume.found_seal)
        return false;
    for (const char *check = segments; check < state + length;)
        if (!read_segment(log, &check, &(struct segment){0}))
            return false;
    pthread_mutex_lock(&log->lock);
    log->salt = store_get(&in, 8);
    log->segments.opened = store_get(&in, 8);
    for (unsigned hour = 0; hour < DISK_LOG_HOURS; hour++) {
        log->hour_bytes[hour] = store_get(&in, 8);
        add_relaxed(&log->day_bytes, log->hour_bytes[hour]);
    }
    load_segments(log, segments);
    pthread_mutex_unlock(&log->lock);
    return true;
}

bool disk_state_covers(struct disk_log *log, uint64_t position, uint64_t size)
{
    uint64_t id = position / log->volume.segment_size;
    if (id >= log->volume.segment_count || size > log->config.largest_record)
        return false;
    const struct segment *segment = &log->segments.each[id];
    pthread_mutex_lock(&log->lock);
    bool covers = segment->state != SEGMENT_FREE &&
                  position % log->volume.segment_size + size <= segment->end;
    pthread_mutex_unlock(&log->lock);
    return covers;
}
