#include "store/writer.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <sys/mman.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/random.h"
#include "store/endian.h"
#include "store/file.h"

enum {
    WINDOW_BYTES = 16 << 20,
    WINDOWS_IN_FLIGHT = 8,
    POPULATE_READ = 22, /* MADV_POPULATE_READ, from Linux 5.14 on */
};

void store_output_init(struct store_output *output, int fd, const char label[STORE_LABEL_SIZE])
{
    *output = (struct store_output){.fd = fd, .file_id = random_seed()};
    memcpy(output->label, label, STORE_LABEL_SIZE);
}

void store_output_expect(struct store_output *output, uint64_t bytes)
{
    struct statfs system;
    if (fstatfs(output->fd, &system) || system.f_type != TMPFS_MAGIC)
        return;
    char *mapping = mmap(NULL, bytes, PROT_READ, MAP_SHARED, output->fd, 0);
    if (mapping != MAP_FAILED) {
        output->mapping = mapping;
        output->mapped = bytes;
    }
}

void store_output_destroy(struct store_output *output)
{
    if (output->mapping)
        munmap(output->mapping, output->mapped);
}

/* A write to tmpfs holds the file's lock while it gets new pages, which is most of its time, so
 * threads would take turns. Faults get pages without that lock, but only within the file's length.
 * Whatever fails here is left for the write to report. */
static void allocate_pages(const struct store_output *output, uint64_t offset, uint64_t length)
{
    if (offset + length > output->mapped || pwrite(output->fd, "", 1, offset + length - 1) != 1)
        return;
    madvise(output->mapping + offset, length, POPULATE_READ);
    madvise(output->mapping + offset, length, MADV_DONTNEED);
}

static void fail(struct store_output *output, int error)
{
    atomic_compare_exchange_strong(&output->error, &(int){0}, error);
}

void store_output_sync(struct store_output *output)
{
    if (fdatasync(output->fd))
        fail(output, errno);
}

/* Left alone, the kernel would gather gigabytes before it wrote any, and the final sync would take
 * minutes without a sign of progress. So each window of the file is sent to the disk once it is
 * full, and an earlier one is waited for. A wait consumes the report of a failed write, which the
 * final sync would then miss. */
static void pace(struct store_output *output, uint64_t from, uint64_t to)
{
    uint64_t window = to / WINDOW_BYTES;
    if (from / WINDOW_BYTES == window)
        return;
    sync_file_range(output->fd, (window - 1) * WINDOW_BYTES, WINDOW_BYTES, SYNC_FILE_RANGE_WRITE);
    if (window >= WINDOWS_IN_FLIGHT &&
        sync_file_range(output->fd, (window - WINDOWS_IN_FLIGHT) * WINDOW_BYTES, WINDOW_BYTES,
                        SYNC_FILE_RANGE_WAIT_BEFORE) &&
        (errno == EIO || errno == ENOSPC || errno == EDQUOT))
        fail(output, errno);
}

bool store_writer_init(struct store_writer *writer, struct store_output *output)
{
    *writer = (struct store_writer){.output = output};
    size_t bytes = (size_t)STORE_WRITER_BLOCKS * STORE_BLOCK_SIZE;
    if (region_reserve(&writer->buffer, bytes, bytes))
        return true;
    fail(output, ENOMEM);
    return false;
}

void store_writer_destroy(struct store_writer *writer)
{
    region_destroy(&writer->buffer);
}

static char *block_bytes(const struct store_writer *writer, unsigned at)
{
    return writer->buffer.base + (size_t)at * STORE_BLOCK_SIZE;
}

/* Writes the buffer's first `count` blocks, which are all that it holds. */
static void write_blocks(struct store_writer *writer, unsigned count)
{
    struct store_output *output = writer->output;
    if (!writer->placed)
        writer->place = atomic_fetch_add(&output->blocks, count);
    uint64_t offset = writer->place * STORE_BLOCK_SIZE, length = (uint64_t)count * STORE_BLOCK_SIZE;
    for (unsigned at = 0; at < count; at++) {
        struct store_block *block = &writer->blocks[at];
        block->number = writer->place++;
        block->file_id = output->file_id;
        block->label = output->label;
        store_block_seal(block_bytes(writer, at), block);
        *block = (struct store_block){0};
    }
    writer->current = 0;
    if (load_relaxed(&output->error))
        return;
    allocate_pages(output, offset, length);
    if (!store_write_at(output->fd, writer->buffer.base, length, offset)) {
        fail(output, errno);
        return;
    }
    atomic_fetch_add(&output->bytes_written, length);
    pace(output, offset, offset + length);
}

void store_writer_flush(struct store_writer *writer)
{
    assert(!writer->missing);
    unsigned count = writer->current + (writer->blocks[writer->current].length > 0);
    if (count)
        write_blocks(writer, count);
    writer->placed = false;
}

static void start_next_block(struct store_writer *writer)
{
    if (++writer->current == STORE_WRITER_BLOCKS)
        write_blocks(writer, STORE_WRITER_BLOCKS);
}

static uint32_t room_in_block(const struct store_writer *writer)
{
    return STORE_PAYLOAD_SIZE - writer->blocks[writer->current].length;
}

static char *take_room(struct store_writer *writer, uint32_t bytes)
{
    struct store_block *block = &writer->blocks[writer->current];
    char *out = block_bytes(writer, writer->current) + STORE_HEADER_SIZE + block->length;
    block->length += bytes;
    return out;
}

/* For a record that does not fit into the current block. Its blocks must be neighbours in the file,
 * so if they are more than the buffer has left, the places for all are taken now. Such a run cannot
 * be extended later, because another writer may have taken the place behind it. */
static void make_room(struct store_writer *writer, uint64_t size)
{
    if (writer->placed)
        store_writer_flush(writer);
    else if (room_in_block(writer) < MIN_OF(size, STORE_RECORD_HEAD + STORE_DIRECT_MAX))
        start_next_block(writer);
    uint64_t payload = writer->blocks[writer->current].length + size;
    uint64_t blocks = writer->current + (payload + STORE_PAYLOAD_SIZE - 1) / STORE_PAYLOAD_SIZE;
    if (blocks > STORE_WRITER_BLOCKS) {
        writer->place = atomic_fetch_add(&writer->output->blocks, blocks);
        writer->placed = true;
    }
}

char *store_writer_add(struct store_writer *writer, uint8_t type, uint32_t length, uint32_t direct)
{
    assert(!writer->missing && direct <= MIN_OF(length, STORE_DIRECT_MAX));
    uint64_t size = (uint64_t)STORE_RECORD_HEAD + length;
    if (unlikely(size > room_in_block(writer)))
        make_room(writer, size);
    char *out = take_room(writer, STORE_RECORD_HEAD + direct);
    store_put(&out, length, 4);
    store_put(&out, type, 1);
    writer->missing = length - direct;
    return out;
}

void store_writer_append(struct store_writer *writer, const void *bytes, size_t length)
{
    assert(length <= writer->missing);
    for (const char *in = bytes; length;) {
        if (!room_in_block(writer)) {
            start_next_block(writer);
            writer->blocks[writer->current].carried = MIN_OF(writer->missing, STORE_PAYLOAD_SIZE);
        }
        uint32_t count = MIN_OF(length, room_in_block(writer));
        memcpy(take_room(writer, count), in, count);
        in += count;
        length -= count;
        writer->missing -= count;
    }
}

void store_writer_end_file(struct store_writer *writer)
{
    store_writer_flush(writer);
    writer->blocks[0].is_last = true;
    write_blocks(writer, 1);
    store_output_sync(writer->output);
}
