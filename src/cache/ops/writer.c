#include "cache/ops/writer.h"

#include "cache/table/chain.h"

void writer_free_item(struct writer *writer, const struct entry *entry)
{
    if (table_is_chained(writer->session->table, entry->class->id)) {
        /* A key has one item, and no operation stores a chain and removes it again. */
        assert(!writer->garbage);
        writer->garbage = entry->node;
    } else {
        entry_free(writer->session, entry->class, entry->node);
    }
}

static void release_entry(struct writer *writer)
{
    if (entry_claim(&writer->entry))
        writer_free_item(writer, &writer->entry);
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

void writer_lock(struct writer *writer)
{
    entry_lock(writer->session, writer->key->hash);
    look_up(writer);
}

void writer_unlock(struct writer *writer)
{
    entry_unlock(writer->session, writer->key->hash);
    if (unlikely(writer->garbage))
        chain_drop(writer->session, writer->garbage);
    writer->garbage = NODE_NONE;
}

void writer_free_allocated(struct writer *writer)
{
    if (unlikely(writer->allocated))
        entry_free(writer->session, writer->allocated_class, writer->allocated);
    writer->allocated = NODE_NONE;
}

void writer_begin(struct writer *writer, struct cache_session *handle, const struct cache_key *key)
{
    assert(key->length >= 1 && key->length <= CACHE_KEY_MAX);
    writer->handle = handle;
    writer->session = &handle->session;
    writer->key = key;
    writer->entry.hash = key->hash;
    writer->before = ENTRY_LIVE;
    writer->allocated = writer->garbage = writer->pin.item = NODE_NONE;
    writer_lock(writer);
}

void writer_end(struct writer *writer)
{
    writer_unlock(writer);
    writer_free_allocated(writer);
    if (unlikely(writer->pin.item))
        chain_unpin(writer->session, &writer->pin);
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
uint64_t writer_take_cas(struct writer *writer)
{
    struct session *session = writer->session;
    uint64_t least =
        writer->entry.node ? writer->entry.item->cas : load_relaxed(&session->flush_seen);
    if (likely(session->next_cas >= least && session->next_cas < session->end_cas))
        return session->next_cas++;
    session_take_cas_block(session);
    session_sync_flush(session);
    look_up(writer);
    return 0;
}

void writer_amend(struct writer *writer, uint64_t cas, cache_time expires, uint8_t marks)
{
    struct table *table = writer->session->table;
    assert(writer->entry.node && !(marks & ITEM_HAS_FLAGS));
    struct item *item = writer->entry.item;
    struct shard *shard = index_shard(&table->index, writer->key->hash);
    shard_write_begin(shard);
    item->cas = cas;
    item->expires = expires;
    item->bits = (item->bits & ITEM_HAS_FLAGS) | marks;
    shard_write_end(shard);
    crawler_note_item(writer->handle->crawler, &table->pool, item, expires);
}
