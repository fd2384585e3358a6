#include "cache/ops/handle.h"
#include "cache/table/entry.h"

enum {
    TAGS = 256,
    ITEMS_PER_PART = 256,
};

/* Between two calls, items may move and shards may be resized, so a cursor cannot be a position in
 * memory. It is a shard and a tag instead: a key keeps both for life, and so falls in exactly one
 * part. */
bool cache_walk(struct cache_session *handle, uint64_t *cursor, cache_visitor *visit, void *context)
{
    struct session *session = &handle->session;
    const struct table *table = session->table;
    const struct index *index = &table->index;
    if (*cursor / TAGS >= index->shard_count)
        return false;
    uint32_t shard_id = *cursor / TAGS;
    struct shard *shard = &index->shards[shard_id];
    spinlock_lock(&shard->lock);
    session_sync_flush(session);
    unsigned parts = MIN_OF(load_relaxed(&shard->count) / ITEMS_PER_PART + 1, TAGS);
    unsigned first = *cursor % TAGS, end = MIN_OF(first + TAGS / parts, TAGS);

    for (uint32_t row = 0; row < load_relaxed(&shard->rows); row++) {
        const struct bucket *bucket = index_bucket(index, shard_id, row);
        for (unsigned slot = 0; slot < BUCKET_SLOTS; slot++) {
            unsigned tag = bucket->tags[slot];
            if (tag == TAG_EMPTY || tag < first || tag >= end)
                continue;
            struct entry entry;
            entry_set_node(table, &entry, bucket->nodes[slot]);
            if (entry_state(session, &entry) != ENTRY_LIVE)
                continue;
            struct cache_item item;
            entry_describe(table, &entry, &item);
            visit(context, item_key((const char *)entry.item), entry.item->key_length, &item);
        }
    }
    spinlock_unlock(&shard->lock);
    *cursor += end - first;
    return *cursor / TAGS < index->shard_count;
}
