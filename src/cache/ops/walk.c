#include "cache/table/entry.h"

enum {
    TAGS = 256,
    ITEMS_PER_PART = 256,
};

/* A part is a range of tags in one shard. A key keeps both for life, whatever is resized or moved.
 */
bool cache_walk(struct cache_session *session, uint64_t *cursor, cache_visitor *visit,
                void *context)
{
    const struct cache *cache = session->cache;
    const struct index *index = &cache->index;
    if (*cursor / TAGS >= index->shard_count)
        return false;
    uint32_t shard_id = *cursor / TAGS;
    struct shard *shard = &index->shards[shard_id];
    spinlock_lock(&shard->lock);
    session_note_flush(session);
    unsigned parts = MIN_OF(load_relaxed(&shard->count) / ITEMS_PER_PART + 1, TAGS);
    unsigned first = *cursor % TAGS, end = MIN_OF(first + TAGS / parts, TAGS);

    for (uint32_t row = 0; row < load_relaxed(&shard->rows); row++) {
        const struct bucket *bucket = index_bucket(index, shard_id, row);
        for (unsigned slot = 0; slot < BUCKET_SLOTS; slot++) {
            unsigned tag = bucket->tags[slot];
            if (tag == TAG_EMPTY || tag < first || tag >= end)
                continue;
            struct entry entry;
            entry_set_node(cache, &entry, bucket->nodes[slot]);
            if (entry_state(session, &entry) != ENTRY_LIVE)
                continue;
            struct cache_item item;
            entry_describe(cache, &entry, &item);
            visit(context, item_key((const char *)entry.item), entry.item->key_length, &item);
        }
    }
    spinlock_unlock(&shard->lock);
    *cursor += end - first;
    return *cursor / TAGS < index->shard_count;
}
