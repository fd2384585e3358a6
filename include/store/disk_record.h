/* A record of the disk log:
 *
 *     | key length 1 | value length 4 | key | value | checksum 8 |
 *
 * The checksum is XXH3 of all before it. Its seed differs for each position and for each time that
 * the segment is filled (disk_log_seed()). So if a write was lost, the older record that still lies
 * there does not pass, even if it has the same key. No key is empty: a zero in place of its length
 * is padding, up to the next block. */
#pragma once

#include <stdbool.h>

#include "store/endian.h"

enum {
    DISK_RECORD_HEADER = 5,
    DISK_RECORD_CHECKSUM = 8,
};

/* Points into the record's bytes. */
struct disk_record {
    const char *key;
    const char *value;
    uint32_t value_length;
    uint8_t key_length;
};

static inline uint64_t disk_record_size(uint32_t key_length, uint32_t value_length)
{
    return (uint64_t)DISK_RECORD_HEADER + key_length + value_length + DISK_RECORD_CHECKSUM;
}

/* Writes the header and the key, and returns where the value goes. */
char *disk_record_begin(char *bytes, const struct disk_record *record);
/* Writes the checksum, once the value is in its place. */
void disk_record_finish(char *bytes, uint32_t size, uint64_t seed);

/* Reads the header alone, and checks nothing. */
struct disk_record disk_record_parse(const char *bytes);
/* Whether these bytes are exactly one record, as it was written. */
bool disk_record_is_intact(const char *bytes, uint32_t size, uint64_t seed);
