#include "store/volume.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdalign.h>
#include <unistd.h>

#include "base/failure.h"
#include "base/hash.h"
#include "store/endian.h"

enum {
    FORMAT_VERSION = 1,
    SEGMENT_SIZE_OFFSET = 12,
    SEAL_OFFSET = 32,
    HEADER_BYTES = 48,
    SECTOR = 512,
    SEGMENT_SIZE_MIN = 256 << 10,
    SEGMENT_SIZE_MAX = 64 << 20,
};

static const char MAGIC[8] = {'N', 'B', 'Q', '-', 'D', 'I', 'S', 'K'};

/* A few segments are always free, so there should be many. A record never spans two, so each should
 * hold several of the largest. The block that is taken off leaves room for a file's header. */
static uint32_t choose_segment_size(uint64_t total, uint32_t largest_record)
{
    uint64_t size = MIN_OF(MAX_OF(total / 128, SEGMENT_SIZE_MIN), SEGMENT_SIZE_MAX);
    size = MAX_OF(size, MIN_OF(MIN_OF(8 * (uint64_t)largest_record, total / 64), 1 << 30));
    size = MAX_OF(size / VOLUME_BLOCK * VOLUME_BLOCK - VOLUME_BLOCK, largest_record);
    return (size + VOLUME_BLOCK - 1) / VOLUME_BLOCK * VOLUME_BLOCK;
}

static bool lay_out(struct volume *volume, const struct volume_path *paths, uint32_t segment_size,
                    struct buffer *error)
{
    unsigned count = volume->file_count;
    volume->segment_size = segment_size;
    volume->segment_count = 0;
    for (unsigned at = 0; at < count; at++) {
        struct volume_file *file = &volume->files[at];
        uint64_t least = count > 1 ? 1 : VOLUME_SEGMENTS_MIN;
        file->first_segment = volume->segment_count;
        file->segments =
            (MAX_OF(paths[at].size, VOLUME_BLOCK) - VOLUME_BLOCK) / volume->segment_size;
        volume->segment_count += file->segments;
        if (file->segments < least)
            return FAIL(error, "%s: it is too small; give it at least %" PRIu64 "m", paths[at].path,
                        (least * volume->segment_size >> 20) + 1);
    }
    return volume->segment_count >= VOLUME_SEGMENTS_MIN ||
           FAIL(error, "%s: the files are too small; make them larger", paths[0].path);
}

static void format_header(const struct volume *volume, unsigned number, uint64_t seal, char *block)
{
    memset(block, 0, VOLUME_BLOCK);
    char *cursor = mempcpy(block, MAGIC, sizeof MAGIC);
    store_put(&cursor, FORMAT_VERSION, 4);
    store_put(&cursor, volume->segment_size, 4);
    store_put(&cursor, volume->segment_count, 4);
    store_put(&cursor, volume->files[number].first_segment, 4);
    store_put(&cursor, volume->files[number].segments, 4);
    store_put(&cursor, 0, 4);
    store_put(&cursor, seal, 8);
    store_put(&cursor, hash_bytes(block, cursor - block, 0), 8);
}

static bool write_header(const struct volume *volume, unsigned number, uint64_t seal)
{
    alignas(VOLUME_BLOCK) char block[VOLUME_BLOCK];
    int fd = volume->files[number].file.fd;
    format_header(volume, number, seal, block);
    return store_write_at(fd, block, sizeof block, 0) && !fdatasync(fd);
}

static uint64_t read_seal(const struct volume *volume, unsigned number)
{
    char found[HEADER_BYTES], expected[VOLUME_BLOCK];
    if (store_read_at(volume->files[number].file.fd, found, sizeof found, 0) < sizeof found)
        return 0;
    const char *cursor = found + SEAL_OFFSET;
    uint64_t seal = store_get(&cursor, 8);
    format_header(volume, number, seal, expected);
    return memcmp(found, expected, sizeof found) ? 0 : seal;
}

/* Some file systems accept the flag and refuse the reads, so only a read is proof. */
static void try_direct_io(struct volume *volume, struct volume_file *file)
{
    alignas(VOLUME_BLOCK) char block[VOLUME_BLOCK];
    int fd = file->file.fd, flags = fcntl(fd, F_GETFL);
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    file->direct = !fcntl(fd, F_SETFL, flags | O_DIRECT) &&
                   store_read_at(fd, block, VOLUME_BLOCK, 0) == VOLUME_BLOCK;
    if (!file->direct) {
        fcntl(fd, F_SETFL, flags);
        posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
    } else if (store_read_at(fd, block + SECTOR, SECTOR, SECTOR) != SECTOR) {
        volume->read_alignment = VOLUME_BLOCK;
    }
}

static uint64_t read_shared_seal(const struct volume *volume)
{
    uint64_t seal = read_seal(volume, 0);
    for (unsigned at = 1; at < volume->file_count; at++)
        if (read_seal(volume, at) != seal)
            return 0;
    return seal;
}

/* Sealed files keep their size of segment if that will do, so that they outlast a change of -I. */
static void find_seal(struct volume *volume, const struct volume_path *paths,
                      uint32_t largest_record)
{
    char header[HEADER_BYTES] = {0};
    store_read_at(volume->files[0].file.fd, header, sizeof header, 0);
    uint32_t size = store_get(&(const char *){header + SEGMENT_SIZE_OFFSET}, 4);
    struct volume sealed = *volume;
    struct buffer ignored = {0};
    if (size >= MAX_OF(largest_record, SEGMENT_SIZE_MIN - VOLUME_BLOCK) &&
        size % VOLUME_BLOCK == 0 && lay_out(&sealed, paths, size, &ignored) &&
        (sealed.found_seal = read_shared_seal(&sealed)))
        *volume = sealed;
    buffer_free(&ignored);
}

/* The file stays sparse: it takes room in its file system only as it is written. */
static bool prepare_file(struct volume *volume, unsigned number, const struct volume_path *path,
                         struct buffer *error)
{
    struct volume_file *file = &volume->files[number];
    if (!store_file_make_private(&file->file, error))
        return false;
    if (ftruncate(file->file.fd, path->size))
        return FAIL(error, "cannot give it its size: %s", strerror(errno));
    if (!write_header(volume, number, volume->found_seal))
        return FAIL(error, "cannot write to it: %s", strerror(errno));
    try_direct_io(volume, file);
    return true;
}

static bool lock_file(struct volume *volume, unsigned number, const struct volume_path *path,
                      struct buffer *error)
{
    return store_file_open(&volume->files[number].file, path->path, error);
}

typedef bool file_step(struct volume *volume, unsigned number, const struct volume_path *path,
                       struct buffer *error);

static bool for_each_file(struct volume *volume, const struct volume_path *paths, file_step *step,
                          struct buffer *error)
{
    size_t mark = error->length;
    for (unsigned at = 0; at < volume->file_count; at++) {
        buffer_printf(error, "%s: ", paths[at].path);
        if (!step(volume, at, &paths[at], error))
            return false;
        error->length = mark;
    }
    return true;
}

/* All files are locked before any is changed. */
bool volume_open(struct volume *volume, const struct volume_path *paths, unsigned count,
                 uint32_t largest_record, struct buffer *error)
{
    assert(count >= 1 && count <= VOLUME_FILES_MAX);
    *volume = (struct volume){.file_count = count, .read_alignment = SECTOR};
    uint32_t segment_size = choose_segment_size(volume_total(paths, count), largest_record);
    if (lay_out(volume, paths, segment_size, error) &&
        for_each_file(volume, paths, lock_file, error)) {
        find_seal(volume, paths, largest_record);
        if (for_each_file(volume, paths, prepare_file, error))
            return true;
    }
    volume_close(volume);
    return false;
}

uint64_t volume_total(const struct volume_path *paths, unsigned count)
{
    uint64_t total = 0;
    for (unsigned at = 0; at < count; at++)
        total += paths[at].size;
    return total;
}

void volume_close(struct volume *volume)
{
    for (unsigned at = 0; at < volume->file_count; at++)
        store_file_close(&volume->files[at].file);
}

bool volume_seal(struct volume *volume, uint64_t seal)
{
    for (unsigned at = 0; at < volume->file_count; at++)
        if (fdatasync(volume->files[at].file.fd) || !write_header(volume, at, seal))
            return false;
    return true;
}

struct volume_place volume_locate(const struct volume *volume, uint64_t position)
{
    assert(position / volume->segment_size < volume->segment_count);
    const struct volume_file *file = &volume->files[volume->file_count - 1];
    while (position < (uint64_t)file->first_segment * volume->segment_size)
        file--;
    uint64_t start = (uint64_t)file->first_segment * volume->segment_size;
    return (struct volume_place){file, VOLUME_BLOCK + position - start};
}
