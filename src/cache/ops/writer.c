#include "cache/ops/writer.h"

enum {
    SEQUENCE_BLOCK = 4096 /* numbers that a shard takes at once */
};

static void release_entry(struct writer *writer)
{
    if (entry_claim(&writer->entry))
        entry_free(writer->session, writer->entry.class, writer->entry.node);
    writer->entry.node = NODE_NONE;
}

static ALWAYS_INLINE void look_up(struct writer *writer)
{
    const struct table *table = writer->session->table;
    const struct cache_key *key = writer->key;
    struct entry *entry = &writer->entry;
    entry->probe = index_probe(&table->index, key->hash);
    for (node_id node; (node = index_next(&table->index, &entry->probe));) {
        entry_set_node(table, entry, node);
        if (entry->item->key_length != key->length ||
            !racy_equal(key->bytes, item_key((const char *)entry->item), key->length))
            continue;
        enum entry_state state = entry_state(writer->session, entry);
        if (unlikely(state != ENTRY_LIVE)) {
            writer->before = state;
            entry_reclaim(writer->session, entry, CACHE_RECLAIMED);
            release_entry(writer);
        }
        return;
    }
    entry->node = NODE_NONE;
}

ALWAYS_INLINE void writer_lock(struct writer *writer)
{
    entry_lock(writer->session, writer->key->hash);
    look_up(writer);
}

void writer_unlock(struct writer *writer)
{
    entry_unlock(writer->session, writer->key->hash);
}

void writer_free_chunk(struct writer *writer)
{
    if (unlikely(writer->chunk))
        entry_free(writer->session, writer->chunk_class, writer->chunk);
    writer->chunk = NODE_NONE;
}

void writer_free_value(struct writer *writer)
{
    if (unlikely(writer->has_value))
        cache_upload_end(writer->handle, &writer->value);
    writer->has_value = false;
}

inline void writer_begin(struct writer *writer, struct cache_session *handle,
                         const struct cache_key *key)
{
    assert(key->length >= 1 && key->length <= CACHE_KEY_MAX);
    writer->handle = handle;
    writer->session = &handle->session;
    writer->key = key;
    writer->entry.hash = key->hash;
    writer->before = ENTRY_LIVE;
    writer->chunk = NODE_NONE;
    writer->has_value = false;
    writer_lock(writer);
}

void writer_end(struct writer *writer)
{
    writer_unlock(writer);
    writer_free_chunk(writer);
    writer_free_value(writer);
}

void writer_remove(struct writer *writer)
{
    assert(writer->entry.node);
    entry_unlink(writer->session, &writer->entry);
    release_entry(writer);
}

/* Suppose that an append finds its item, a flush comes, and the append then takes a new block of
 * numbers. Its result would have a number above the flush, and so bring the flushed value back.
 * That is why a new block is followed by a new look at the flushes and at the key. A number from an
 * older block is safe: a flush that this operation has not seen drops the new item just as it does
 * the old one. */
uint64_t writer_take_sequence(struct writer *writer)
{
    struct session *session = writer->session;
    struct shard *shard = index_shard(&session->table->index, writer->key->hash);
    uint64_t flush_seen = load_relaxed(&session->flush_seen);
    if (likely(shard->next_sequence >= flush_seen && shard->next_sequence < shard->end_sequence))
        return shard->next_sequence++;
    shard->next_sequence = timeline_take_sequences(&session->table->time, SEQUENCE_BLOCK);
    shard->end_sequence = shard->next_sequence + SEQUENCE_BLOCK;
    session_sync_flush(session);
    look_up(writer);
    return 0;
}

void writer_amend(struct writer *writer, const struct amendment *change)
{
    struct table *table = writer->session->table;
    struct item *item = writer->entry.item;
    assert(writer->entry.node && !(change->marks & ITEM_FIELDS));
    assert(!(amendment_fields(change) & ~item->bits));
    struct shard *shard = index_shard(&table->index, writer->key->hash);
    shard_write_begin(shard);
    if (change->sequence) {
        uint64_t cas = change->new_cas.given ? change->new_cas.value : change->sequence;
        item->sequence = change->sequence;
        item_set(item, ITEM_CAS, &cas, sizeof cas);
    }
    item_set(item, ITEM_EXPIRES, &change->expires, sizeof change->expires);
    item->bits = (item->bits & ITEM_FIELDS) | change->marks;
    shard_write_end(shard);
    crawler_note_item(writer->handle->crawler, &table->pool, item, change->expires);
}
