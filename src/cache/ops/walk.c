/* Between two calls, items may move and shards may be resized, so a cursor cannot be a position in
 * memory. It is a shard and a value of the hash's low half instead: a key keeps both for life, and
 * so falls in exactly one part. That half also picks the key's row, so a part's items lie in a few
 * rows whatever the size of the shard. */
#include "base/hash.h"
#include "cache/ops/handle.h"
#include "cache/table/entry.h"

enum {
    ROWS_PER_PART = 24,
    ROWS_AT_ONCE = 8, /* whose items are loaded together */
};

#define HASHES (UINT64_C(1) << 32)

struct part {
    struct session *session;
    uint32_t shard_id;
    uint64_t first_hash, end_hash;
    cache_visitor *visit;
    void *context;
};

static bool is_in_part(const struct part *part, const struct entry *entry)
{
    if (part->end_hash - part->first_hash == HASHES)
        return true;
    const char *key = item_key((const char *)entry->item);
    uint32_t hash = hash_bytes(key, entry->item->key_length, part->session->table->index.seed);
    return hash >= part->first_hash && hash < part->end_hash;
}

static void visit_rows(const struct part *part, uint32_t first, uint32_t count, uint32_t rows)
{
    const struct table *table = part->session->table;
    node_id nodes[ROWS_AT_ONCE * BUCKET_SLOTS];
    size_t found = 0;
    for (uint32_t row = first; row < first + count; row++) {
        const struct bucket *bucket = index_bucket(&table->index, part->shard_id, row % rows);
        for (unsigned slot = 0; slot < BUCKET_SLOTS; slot++)
            if (bucket->tags[slot] != TAG_EMPTY)
                nodes[found++] = bucket->nodes[slot];
    }
    for (size_t at = 0; at < found; at++)
        __builtin_prefetch(pool_node(&table->pool, nodes[at]));
    for (size_t at = 0; at < found; at++)
        __builtin_prefetch(pool_chunk(&table->pool, nodes[at]));
    for (size_t at = 0; at < found; at++) {
        struct entry entry;
        entry_set_node(table, &entry, nodes[at]);
        if (entry_state(part->session, &entry) != ENTRY_LIVE || !is_in_part(part, &entry))
            continue;
        struct cache_item item;
        entry_describe(table, &entry, &item);
        part->visit(part->context, item_key((const char *)entry.item), entry.item->key_length,
                    &item);
    }
}

/* Needs the shard's lock. Chooses where the part ends. */
static void visit_part(struct part *part, uint32_t rows)
{
    const struct index *index = &part->session->table->index;
    part->end_hash = MIN_OF(part->first_hash + HASHES * ROWS_PER_PART / rows, HASHES);
    uint32_t first = index_home_row(part->first_hash, rows);
    uint32_t end = index_home_row(part->end_hash - 1, rows) + 1;
    for (uint32_t row = first; row < end; row++)
        __builtin_prefetch(index_bucket(index, part->shard_id, row));
    /* An item whose own bucket was full lies in a later one. */
    while (end - first < rows &&
           bucket_was_passed_by_any(index_bucket(index, part->shard_id, (end - 1) % rows)))
        end++;
    for (uint32_t row = first; row < end; row += ROWS_AT_ONCE)
        visit_rows(part, row, MIN_OF(end - row, ROWS_AT_ONCE), rows);
}

bool cache_walk(struct cache_session *handle, uint64_t *cursor, cache_visitor *visit, void *context)
{
    const struct index *index = &handle->session.table->index;
    if (*cursor / HASHES >= index->shard_count)
        return false;
    struct part part = {&handle->session, *cursor / HASHES, *cursor % HASHES, 0, visit, context};
    struct shard *shard = &index->shards[part.shard_id];
    spinlock_lock(&shard->lock);
    session_sync_flush(part.session);
    visit_part(&part, load_relaxed(&shard->rows));
    spinlock_unlock(&shard->lock);
    *cursor += part.end_hash - part.first_hash;
    return *cursor / HASHES < index->shard_count;
}
