/* Fills the body of a large value, and the bytes before it that will go into the item's own chunk.
 */
#include "cache/ops/upload.h"

#include "cache/table/body.h"
#include "cache/table/item.h"

_Static_assert((int)CACHE_UPLOAD_MIN > (int)CHUNK_SIZE_MAX, "an upload always makes a large item");
_Static_assert((int)CACHE_UPLOAD_START_MAX >= (int)HEAD_SIZE,
               "it has room for the bytes of a head");

void cache_upload_begin(struct cache_upload *upload, size_t key_length, uint32_t length)
{
    assert(length > HEAD_SIZE && key_length <= CACHE_KEY_MAX);
    upload->length = length;
    upload->received = upload->taken = 0;
    upload->start_length = HEAD_SIZE - item_offset(key_length, ITEM_FIELDS, ITEM_VALUE);
    upload->last_piece = NODE_NONE;
    upload->cursor = body_cursor(NODE_NONE, 0);
}

static void add_piece(struct session *session, struct cache_upload *upload, piece_id piece,
                      uint32_t size)
{
    const struct pool *pool = &session->table->pool;
    if (upload->last_piece)
        store_relaxed(&pool_piece(pool, upload->last_piece)->next, piece);
    else
        upload->cursor.body = piece;
    upload->last_piece = piece;
    if (!upload->cursor.piece)
        upload->cursor.piece = piece;
    upload->cursor.remaining += MIN_OF(size, upload->length - upload->start_length - upload->taken);
    upload->taken += size;
    add_relaxed(&session->pinned_bytes, size);
}

bool upload_reserve(struct cache_session *handle, struct cache_upload *upload, size_t bytes,
                    int64_t own_pins)
{
    struct session *session = &handle->session;
    const struct table *table = session->table;
    struct slab_class *class = slabs_large_class(&table->slabs, upload->length);
    uint32_t size = body_size_for(upload->length - upload->start_length);
    uint32_t end = upload->received + MIN_OF(bytes, upload->length - upload->received);
    while (upload->start_length + upload->taken < end) {
        uint32_t missing = size - upload->taken;
        piece_id piece = allocator_take_piece(handle->allocator, session, class, missing,
                                              own_pins + upload->taken);
        if (!piece)
            return false;
        add_piece(session, upload, piece, body_next_piece_size(&table->pool, missing));
    }
    return true;
}

bool cache_upload_reserve(struct cache_session *handle, struct cache_upload *upload, size_t bytes)
{
    if (upload_reserve(handle, upload, bytes, 0))
        return true;
    const struct slab_class *class =
        slabs_large_class(&handle->session.table->slabs, upload->length);
    session_count(&handle->session, class->id, CACHE_STORE_NO_MEMORY);
    return false;
}

static size_t room_at_start(const struct cache_upload *upload)
{
    return upload->start_length - MIN_OF(upload->received, upload->start_length);
}

size_t cache_upload_pieces(const struct cache_session *handle, struct cache_upload *upload,
                           struct iovec *pieces, size_t most)
{
    size_t count = 0;
    if (most && room_at_start(upload))
        pieces[count++] = (struct iovec){upload->start + upload->received, room_at_start(upload)};
    return count +
           body_list(&handle->session.table->pool, &upload->cursor, pieces + count, most - count);
}

void cache_upload_advance(const struct cache_session *handle, struct cache_upload *upload,
                          size_t bytes)
{
    size_t in_body = bytes - MIN_OF(bytes, room_at_start(upload));
    assert(in_body <= upload->cursor.remaining);
    body_advance(&handle->session.table->pool, &upload->cursor, in_body);
    upload->received += bytes;
}

void cache_upload_write(const struct cache_session *handle, struct cache_upload *upload,
                        const char *bytes, size_t length)
{
    for (struct iovec room; length && cache_upload_pieces(handle, upload, &room, 1);) {
        size_t count = MIN_OF(length, room.iov_len);
        memcpy(room.iov_base, bytes, count);
        cache_upload_advance(handle, upload, count);
        bytes += count;
        length -= count;
    }
    assert(!length);
}

static piece_id give_up_body(struct session *session, struct cache_upload *upload)
{
    piece_id body = upload->cursor.body;
    add_relaxed(&session->pinned_bytes, -(int64_t)upload->taken);
    upload->cursor = body_cursor(NODE_NONE, 0);
    upload->taken = 0;
    return body;
}

piece_id upload_take_body(struct session *session, struct cache_upload *upload)
{
    assert(upload->received == upload->length && upload->cursor.body);
    store_relaxed(&pool_piece(&session->table->pool, upload->cursor.body)->body_size,
                  upload->taken);
    return give_up_body(session, upload);
}

void cache_upload_end(struct cache_session *handle, struct cache_upload *upload)
{
    body_free(&handle->session, give_up_body(&handle->session, upload));
}
