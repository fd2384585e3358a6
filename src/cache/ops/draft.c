#include "cache/ops/draft.h"

void draft_write_chain(const struct draft *draft, const struct old_value *old,
                       const struct cache_key *key, node_id head)
{
    const struct pool *pool = &old->table->pool;
    char *chunk = pool_chunk(pool, head);
    link_trailer(chunk)->length = draft_length(draft);
    draft_write_key(key, chunk);

    uint32_t used = item_prefix_size(key->length, draft->flags);
    for (const struct part *part = draft->parts; part < draft->parts + 2; part++) {
        for (uint32_t offset = 0, piece; offset < part->length; offset += piece, used += piece) {
            if (used == LINK_PAYLOAD) {
                assert(link_trailer(chunk)->next != NODE_NONE);
                chunk = pool_chunk(pool, link_trailer(chunk)->next);
                used = 0;
            }
            piece = MIN_OF(part->length - offset, LINK_PAYLOAD - used);
            draft_write_part(part, old, offset, chunk + used, piece);
        }
    }
}
