#include "cache/ops/draft.h"

#include "cache/table/body.h"

/* Reads a part from its start to its end, in any steps. */
struct part_reader {
    const struct part *part;
    uint32_t offset;
    struct cache_pin cursor;
};

static struct part_reader start_reading(const struct part *part)
{
    return (struct part_reader){part, 0, body_cursor(part->body, part->length - part->direct)};
}

static void read_part(const struct pool *pool, struct part_reader *reader, char *out,
                      uint32_t length)
{
    const struct part *part = reader->part;
    assert(length <= part->length - reader->offset);
    uint32_t direct = MIN_OF(length, part->direct - MIN_OF(reader->offset, part->direct));
    if (direct)
        memcpy(out, part->bytes + reader->offset, direct);
    if (part->body)
        body_read(pool, &reader->cursor, out + direct, length - direct);
    else
        memset(out + direct, ' ', length - direct);
    reader->offset += length;
}

void draft_copy_value(const struct pool *pool, const struct part *parts, char *out)
{
    for (const struct part *part = parts; part < parts + 2; out += part++->length) {
        struct part_reader reader = start_reading(part);
        read_part(pool, &reader, out, part->length);
    }
}

void draft_fill_upload(const struct cache_session *handle, const struct part *parts,
                       struct cache_upload *upload)
{
    for (const struct part *part = parts; part < parts + 2; part++) {
        struct part_reader reader = start_reading(part);
        for (struct iovec room;
             reader.offset < part->length && cache_upload_pieces(handle, upload, &room, 1);) {
            uint32_t length = MIN_OF(room.iov_len, part->length - reader.offset);
            read_part(&handle->session.table->pool, &reader, room.iov_base, length);
            cache_upload_advance(handle, upload, length);
        }
    }
    assert(upload->received == upload->length);
}
