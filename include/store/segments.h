/* What is known of each segment of a volume, and the choice of those to fill and to empty.
 *
 *     FREE --> OPEN --> FULL --> CLEANING --> FREE
 *
 * The disk log's lock guards all that is not atomic. */
#pragma once

#include "store/volume.h"

#define SEGMENT_NONE UINT32_MAX

enum segment_state {
    SEGMENT_FREE,
    SEGMENT_OPEN,
    SEGMENT_FULL,
    SEGMENT_CLEANING,
    SEGMENT_RESTING, /* free, but a write has failed, and would probably fail again for now */
};

struct segment {
    /* The records that have not been released. A segment is freed only when it has none. */
    _Atomic int64_t live_bytes;
    _Atomic int64_t live_records;
    _Atomic uint32_t unwritten; /* its write buffers that have yet to reach the disk */
    uint32_t end;               /* of what has been appended */
    /* Of that, the padding of write buffers that were full. Copying the records would not save it.
     */
    uint32_t slack;
    enum segment_state state;
    bool failed;              /* some of it could not be written */
    bool allocated;           /* it has been filled before, so its file system has room for it */
    uint8_t stream;           /* that it was opened for */
    _Atomic uint64_t version; /* rises with each segment that is opened */
    int64_t since;            /* when it was opened, or began to rest */
};

struct segments {
    const struct volume *volume;
    struct segment *each;
    uint32_t free_count;
    uint32_t full_count; /* with those that are being cleaned */
    unsigned next_file;
    uint64_t opened;
};

/* A segment to empty. */
struct segment_choice {
    uint32_t id; /* SEGMENT_NONE: there is nothing to do */
    uint32_t end;
    int64_t opened_at;
    bool evict; /* the disk is full, and this is its oldest segment */
};

bool segments_init(struct segments *segments, const struct volume *volume);
void segments_destroy(struct segments *segments);

/* There must be a free one. The files take turns. */
uint32_t segments_open(struct segments *segments, unsigned stream, int64_t now);
void segments_close(struct segments *segments, uint32_t id);
void segments_free(struct segments *segments, uint32_t id, int64_t now);

/* Segments without records, and those that failed, are always chosen. Others are chosen only if
 * `short_of_room`: the one with the most garbage. But if there is so little in all that copying
 * would write many bytes for each that it frees, the disk counts as full. */
struct segment_choice segments_choose(struct segments *segments, bool short_of_room, int64_t now);

/* The file's file system is full. Its segments that have no room there yet are left alone for a
 * while, so the log goes round in the part that it has. */
void segments_rest_unallocated(struct segments *segments, const struct volume_file *file,
                               int64_t now);
