#include "store/disk_record.h"

#include <assert.h>

#include "base/hash.h"

char *disk_record_begin(char *bytes, const struct disk_record *record)
{
    assert(record->key_length);
    store_put(&bytes, record->key_length, 1);
    store_put(&bytes, record->value_length, 4);
    return mempcpy(bytes, record->key, record->key_length);
}

void disk_record_finish(char *bytes, uint32_t size, uint64_t seed)
{
    char *cursor = bytes + size - DISK_RECORD_CHECKSUM;
    store_put(&cursor, hash_bytes(bytes, cursor - bytes, seed), DISK_RECORD_CHECKSUM);
}

struct disk_record disk_record_parse(const char *bytes)
{
    struct disk_record record;
    record.key_length = store_get(&bytes, 1);
    record.value_length = store_get(&bytes, 4);
    record.key = bytes;
    record.value = bytes + record.key_length;
    return record;
}

bool disk_record_is_intact(const char *bytes, uint32_t size, uint64_t seed)
{
    assert(size > disk_record_size(0, 0));
    struct disk_record record = disk_record_parse(bytes);
    const char *cursor = bytes + size - DISK_RECORD_CHECKSUM;
    return disk_record_size(record.key_length, record.value_length) == size &&
           store_get(&cursor, DISK_RECORD_CHECKSUM) ==
               hash_bytes(bytes, size - DISK_RECORD_CHECKSUM, seed);
}
