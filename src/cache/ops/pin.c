/* Large values that stay in their slab while they are sent. */
#include "cache/ops/handle.h"
#include "cache/table/chain.h"

size_t cache_pin_pieces(const struct cache_session *handle, const struct cache_pin *pin,
                        struct iovec *pieces, size_t most)
{
    return chain_pieces(handle->session.table, pin, pieces, most);
}

void cache_pin_advance(const struct cache_session *handle, struct cache_pin *pin, size_t bytes)
{
    chain_advance(handle->session.table, pin, bytes);
}

void cache_pin_read(const struct cache_session *handle, struct cache_pin *pin, char *out,
                    size_t bytes)
{
    chain_read(handle->session.table, pin, out, bytes);
}

void cache_unpin(struct cache_session *handle, struct cache_pin *pin)
{
    chain_unpin(&handle->session, pin);
}
