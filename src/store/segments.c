#include "store/segments.h"

#include <assert.h>
#include <stdlib.h>

#include "base/clock.h"

#define REST_NANOS (60 * NANOS_PER_SECOND)

enum {
    FULL_DIVISOR = 16 /* the disk is full if less than this part of what was appended is garbage */
};

bool segments_init(struct segments *segments, const struct volume *volume)
{
    *segments = (struct segments){.volume = volume,
                                  .each = calloc(volume->segment_count, sizeof *segments->each),
                                  .free_count = volume->segment_count};
    return segments->each;
}

void segments_destroy(struct segments *segments)
{
    free(segments->each);
}

uint32_t segments_open(struct segments *segments, unsigned stream, int64_t now)
{
    const struct volume *volume = segments->volume;
    assert(segments->free_count);
    uint32_t id = volume->files[segments->next_file++ % volume->file_count].first_segment;
    while (segments->each[id].state != SEGMENT_FREE)
        id = (id + 1) % volume->segment_count;
    struct segment *segment = &segments->each[id];
    segment->state = SEGMENT_OPEN;
    segment->end = segment->slack = 0;
    segment->failed = false;
    segment->stream = stream;
    store_relaxed(&segment->version, ++segments->opened);
    segment->since = now;
    segments->free_count--;
    return id;
}

void segments_close(struct segments *segments, uint32_t id)
{
    assert(segments->each[id].state == SEGMENT_OPEN);
    segments->each[id].state = SEGMENT_FULL;
    segments->full_count++;
}

void segments_free(struct segments *segments, uint32_t id, int64_t now)
{
    struct segment *segment = &segments->each[id];
    assert(segment->state == SEGMENT_CLEANING && !load_relaxed(&segment->live_records));
    segment->state = segment->failed ? SEGMENT_RESTING : SEGMENT_FREE;
    segment->allocated = !segment->failed;
    segment->since = now;
    segments->full_count--;
    segments->free_count += !segment->failed;
}

static struct segment_choice begin_cleaning(struct segments *segments, struct segment *segment,
                                            bool evict)
{
    segment->state = SEGMENT_CLEANING;
    return (struct segment_choice){segment - segments->each, segment->end, segment->since, evict};
}

static uint32_t garbage_in(const struct segment *segment)
{
    return MAX_OF((int64_t)segment->end - segment->slack - load_relaxed(&segment->live_bytes), 0);
}

struct segment_choice segments_choose(struct segments *segments, bool short_of_room, int64_t now)
{
    struct segment *emptiest = NULL, *oldest = NULL;
    uint64_t garbage = 0, appended = 0;
    for (uint32_t id = 0; id < segments->volume->segment_count; id++) {
        struct segment *segment = &segments->each[id];
        if (segment->state == SEGMENT_RESTING && now - segment->since >= REST_NANOS) {
            segment->state = SEGMENT_FREE;
            segments->free_count++;
        }
        if (segment->state != SEGMENT_FULL || load_relaxed(&segment->unwritten))
            continue;
        if (segment->failed || !load_relaxed(&segment->live_records))
            return begin_cleaning(segments, segment, false);
        garbage += garbage_in(segment);
        appended += segment->end;
        if (!emptiest || garbage_in(segment) > garbage_in(emptiest))
            emptiest = segment;
        if (!oldest || load_relaxed(&segment->version) < load_relaxed(&oldest->version))
            oldest = segment;
    }
    if (!short_of_room || !oldest)
        return (struct segment_choice){.id = SEGMENT_NONE};
    bool evict = garbage < appended / FULL_DIVISOR && garbage_in(emptiest) < emptiest->end / 2;
    return begin_cleaning(segments, evict ? oldest : emptiest, evict);
}

void segments_rest_unallocated(struct segments *segments, const struct volume_file *file,
                               int64_t now)
{
    for (uint32_t at = 0; at < file->segments; at++) {
        struct segment *segment = &segments->each[file->first_segment + at];
        if (segment->state == SEGMENT_FREE && !segment->allocated) {
            segment->state = SEGMENT_RESTING;
            segment->since = now;
            segments->free_count--;
        }
    }
}
