/* Large values that stay in their slab while they are sent. */
#include "cache/ops/handle.h"
#include "cache/table/body.h"

size_t cache_pin_pieces(const struct cache_session *handle, const struct cache_pin *pin,
                        struct iovec *pieces, size_t most)
{
    return body_list(&handle->session.table->pool, pin, pieces, most);
}

void cache_pin_advance(const struct cache_session *handle, struct cache_pin *pin, size_t bytes)
{
    body_advance(&handle->session.table->pool, pin, bytes);
}

void cache_pin_read(const struct cache_session *handle, struct cache_pin *pin, char *out,
                    size_t bytes)
{
    body_read(&handle->session.table->pool, pin, out, bytes);
}

void cache_unpin(struct cache_session *handle, struct cache_pin *pin)
{
    body_unpin(&handle->session, pin->body);
    pin->body = NODE_NONE;
}
