#include "store/reader.h"

#include <assert.h>
#include <fcntl.h>
#include <sys/stat.h>

#include "store/endian.h"
#include "store/file.h"

enum {
    /* The search for an intact block looks at so many from the start, and as many spread over the
     * rest. It need not read all of a huge file that was named by mistake. */
    SEARCHED_BLOCKS = 1024,
};

enum store_content store_input_init(struct store_input *input, int fd)
{
    *input = (struct store_input){.fd = fd};
    struct stat status;
    if (fstat(fd, &status))
        return STORE_FOREIGN;
    input->blocks = ((uint64_t)status.st_size + STORE_BLOCK_SIZE - 1) / STORE_BLOCK_SIZE;
    enum store_content content = input->blocks ? STORE_FOREIGN : STORE_EMPTY;
    char bytes[STORE_BLOCK_SIZE];
    for (uint64_t number = 0; number < input->blocks;
         number += number < SEARCHED_BLOCKS ? 1 : input->blocks / SEARCHED_BLOCKS) {
        size_t length = store_read_at(fd, bytes, sizeof bytes, number * STORE_BLOCK_SIZE);
        if (!store_block_recognize(bytes, length, number, &input->version))
            continue;
        if (input->version > STORE_VERSION)
            return STORE_LATER;
        content = STORE_RUINED;
        struct store_block block;
        if (length == sizeof bytes && store_block_check(bytes, number, &block)) {
            input->starts_intact = !number;
            input->file_id = block.file_id;
            memcpy(input->label, block.label, STORE_LABEL_SIZE);
            return STORE_READABLE;
        }
    }
    return content;
}

void store_input_prefetch(const struct store_input *input, uint64_t first, uint64_t end)
{
    /* The kernel cuts each request down to the device's read-ahead, which may be this small. */
    enum {
        STEP = (128 << 10) / STORE_BLOCK_SIZE
    };
    for (; first < end; first += STEP)
        posix_fadvise(input->fd, first * STORE_BLOCK_SIZE,
                      MIN_OF(end - first, STEP) * STORE_BLOCK_SIZE, POSIX_FADV_WILLNEED);
}

bool store_reader_init(struct store_reader *reader, const struct store_input *input)
{
    *reader = (struct store_reader){.input = input};
    return region_reserve(&reader->buffer, STORE_BLOCK_SIZE, STORE_BLOCK_SIZE);
}

void store_reader_destroy(struct store_reader *reader)
{
    region_destroy(&reader->buffer);
}

void store_reader_seek(struct store_reader *reader, uint64_t first, uint64_t end)
{
    reader->next_block = first;
    reader->end_block = MIN_OF(end, reader->input->blocks);
    reader->offset = reader->length = reader->carried = reader->missing = 0;
}

/* A bad block leaves the reader with an empty payload. */
static void take_block(struct store_reader *reader)
{
    const struct store_input *input = reader->input;
    uint64_t number = reader->next_block++;
    char *bytes = reader->buffer.base;
    struct store_block block;
    reader->offset = reader->length = reader->carried = 0;
    if (store_read_at(input->fd, bytes, STORE_BLOCK_SIZE, number * STORE_BLOCK_SIZE) <
            STORE_BLOCK_SIZE ||
        !store_block_check(bytes, number, &block) || block.file_id != input->file_id) {
        reader->bad_blocks += number < reader->end_block;
        return;
    }
    reader->length = block.length;
    reader->carried = block.carried;
    reader->saw_last |= block.is_last;
}

static const char *cursor_of(const struct store_reader *reader)
{
    return reader->buffer.base + STORE_HEADER_SIZE + reader->offset;
}

bool store_reader_next_in_block(struct store_reader *reader, struct store_record *record)
{
    reader->offset += reader->carried;
    reader->carried = reader->missing = 0;
    /* A long record may have led into the next range, whose records are another reader's. */
    if (reader->offset == reader->length || reader->next_block > reader->end_block)
        return false;
    uint32_t left = reader->length - reader->offset;
    if (likely(left >= STORE_RECORD_HEAD)) {
        const char *in = cursor_of(reader);
        record->length = store_get(&in, 4);
        record->type = store_get(&in, 1);
        record->bytes = in;
        record->direct = MIN_OF(record->length, left - STORE_RECORD_HEAD);
        if (likely(record->direct >= MIN_OF(record->length, STORE_DIRECT_MAX))) {
            reader->offset += STORE_RECORD_HEAD + record->direct;
            reader->missing = record->length - record->direct;
            return true;
        }
    }
    reader->offset = reader->length;
    reader->bad_blocks++;
    return false;
}

bool store_reader_next(struct store_reader *reader, struct store_record *record)
{
    while (!store_reader_next_in_block(reader, record)) {
        if (reader->next_block >= reader->end_block)
            return false;
        take_block(reader);
    }
    return true;
}

bool store_reader_read(struct store_reader *reader, void *out, size_t length)
{
    assert(length <= reader->missing);
    while (length) {
        if (!reader->carried) {
            take_block(reader);
            if (reader->carried != MIN_OF(reader->missing, STORE_PAYLOAD_SIZE))
                return false;
        }
        uint32_t count = MIN_OF(length, reader->carried);
        out = mempcpy(out, cursor_of(reader), count);
        reader->offset += count;
        reader->carried -= count;
        reader->missing -= count;
        length -= count;
    }
    return true;
}
