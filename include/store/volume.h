/* The files of the disk tier, seen as one row of equal *segments*. A *position* counts bytes along
 * that row. Each file starts with a header block, and doc/disk.md describes the format. */
#pragma once

#include "store/file.h"

enum {
    VOLUME_FILES_MAX = 32,
    VOLUME_BLOCK = 4096, /* writes start and end at multiples of this, as direct I/O needs */
    VOLUME_SEGMENTS_MIN = 8,
};

struct volume_path {
    const char *path;
    uint64_t size;
};

struct volume_file {
    struct store_file file;
    uint32_t first_segment;
    uint32_t segments;
    bool direct; /* the page cache is bypassed */
};

struct volume {
    struct volume_file files[VOLUME_FILES_MAX];
    unsigned file_count;
    uint32_t segment_count;
    uint32_t segment_size;
    uint32_t read_alignment; /* of a read's position, length and buffer */
    /* The seal that all files had when they were opened, or 0 if they had none, had different ones,
     * or were laid out differently. */
    uint64_t found_seal;
};

struct volume_place {
    const struct volume_file *file;
    uint64_t offset;
};

uint64_t volume_total(const struct volume_path *paths, unsigned count);

/* Opens and locks the files, and gives them their sizes. They keep a seal that they share. A
 * segment holds at least `largest_record` bytes. On failure it appends the cause to `error`, and
 * all is closed. */
bool volume_open(struct volume *volume, const struct volume_path *paths, unsigned count,
                 uint32_t largest_record, struct buffer *error);
void volume_close(struct volume *volume);

/* Makes all that was written durable, and then marks the files with a number. Whoever
 * has kept that number can tell later that no one has used the files since. The number 0 takes the
 * seal off, as must be done before any record is overwritten. Sets errno on failure.
 */
bool volume_seal(struct volume *volume, uint64_t seal);

struct volume_place volume_locate(const struct volume *volume, uint64_t position);
