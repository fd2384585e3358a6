#include "cache/ops/put.h"

static void unpin(struct writer *writer, struct cache_pin *pin)
{
    if (unlikely(pin->item))
        chain_unpin(writer->session, pin);
}

static ALWAYS_INLINE struct old_value old_value_of(struct writer *writer)
{
    return (struct old_value){writer->session->table, &writer->pin, writer->handle->scratch};
}

/* An append needs the old value while it overwrites the chunk, or after it has released the lock.
 * So the value is copied. A chain is too large for that, and is pinned instead. */
static void save_old_value(const struct writer *writer)
{
    const struct entry *old = &writer->entry;
    if (!table_is_chained(writer->session->table, old->class->id))
        memcpy(writer->handle->scratch, (const char *)old->item + item_value_offset(old->item),
               old->item->short_length);
}

/* Without the lock. A chain is filled here too, since copying a large value would hold the lock too
 * long. */
static node_id allocate(struct writer *writer, const struct draft *draft, uint32_t size)
{
    struct allocator *allocator = writer->handle->allocator;
    struct session *session = writer->session;
    int64_t own_pin = writer->pin.item ? writer->pin.remaining : 0;
    if (!table_is_chained(session->table, writer->allocated_class->id))
        return allocator_take_chunk(allocator, session, writer->allocated_class, own_pin);

    node_id head = allocator_take_chain(allocator, session, size, own_pin);
    struct old_value old = old_value_of(writer);
    if (head)
        draft_write_chain(draft, &old, writer->key, head);
    return head;
}

/* A chain that was filled from the old item, as for an append, is wrong if that item has changed
 * since. This is the old item's CAS number, by which to tell. It is 0 for a value that comes wholly
 * from the request: that stays right, and must not be made to start over for ever by a stream of
 * other writes to the key. */
static uint64_t source_cas(const struct writer *writer, const struct draft *draft)
{
    bool derived = draft->parts[0].source != PART_BYTES || draft->parts[1].source != PART_BYTES;
    return derived && draft->needs_old ? writer->entry.item->cas : 0;
}

static enum put_result allocate_unlocked(struct writer *writer, const struct draft *draft,
                                         struct slab_class *class, uint32_t size)
{
    struct table *table = writer->session->table;
    const struct entry *old = &writer->entry;
    struct cache_pin earlier_pin = writer->pin;
    writer->pin.item = NODE_NONE;
    if (draft->needs_old && table_is_chained(table, old->class->id)) {
        writer->pin = chain_pin(table, old);
    } else if (draft->needs_old) {
        entry_bump(table, old);
    }
    uint64_t from_cas = source_cas(writer, draft);
    writer_unlock(writer);

    unpin(writer, &earlier_pin);
    writer_free_allocated(writer);
    writer->allocated_class = class;
    writer->allocated_from_cas = from_cas;
    writer->allocated = allocate(writer, draft, size);

    writer_lock(writer);
    return writer->allocated ? PUT_AGAIN : PUT_NO_MEMORY;
}

static ALWAYS_INLINE void count_new_item(struct writer *writer, const struct draft *draft,
                                         uint32_t size)
{
    struct table *table = writer->session->table;
    struct session_class *own = &writer->session->classes[writer->entry.class->id];
    add_relaxed(&own->items, 1);
    add_relaxed(&own->bytes, size);
    store_relaxed(&own->last_store, timeline_stamp(&table->time));
    entry_record_use(table, writer->entry.node, 0);
    crawler_note_item(writer->handle->crawler, &table->pool, writer->entry.item, draft->expires);
}

static ALWAYS_INLINE void overwrite(struct writer *writer, const struct draft *draft, uint64_t cas)
{
    struct shard *shard = index_shard(&writer->session->table->index, writer->key->hash);
    struct old_value old = old_value_of(writer);
    entry_uncount(writer->session, &writer->entry);
    shard_write_begin(shard);
    draft_write_plain(draft, &old, writer->entry.item, cas);
    shard_write_end(shard);
}

static void replace_entry(struct writer *writer, node_id node)
{
    struct table *table = writer->session->table;
    struct entry old = writer->entry;
    struct shard *shard = index_shard(&table->index, old.hash);
    entry_uncount(writer->session, &old);
    shard_write_begin(shard);
    index_replace(&old.probe, node);
    shard_write_end(shard);
    store_relaxed(table_last_use(table, old.node), 0);

    entry_set_node(table, &writer->entry, node);
    bool owned = entry_claim(&old);
    bool inherits = owned && old.class == writer->entry.class;
    entry_add_to_policy(writer->session, &writer->entry, inherits ? old.node : NODE_NONE);
    if (inherits)
        old.class->policy->type->hit(old.class->policy, node);
    if (owned)
        writer_free_item(writer, &old);
}

static ALWAYS_INLINE node_id take_chunk(struct writer *writer, const struct draft *draft,
                                        struct slab_class *class)
{
    struct table *table = writer->session->table;
    bool chained = table_is_chained(table, class->id);
    node_id allocated = writer->allocated;
    if (allocated && writer->allocated_class == class &&
        (!chained || writer->allocated_from_cas == source_cas(writer, draft))) {
        writer->allocated = NODE_NONE;
        return allocated;
    }
    return chained ? NODE_NONE
                   : magazine_take(session_magazine(writer->session, class), &table->slabs, class);
}

enum put_result put_draft(struct writer *writer, const struct draft *draft)
{
    struct table *table = writer->session->table;
    struct entry *entry = &writer->entry;
    assert(entry->node || !draft->needs_old);
    uint64_t cas = writer_take_cas(writer);
    if (unlikely(!cas))
        return PUT_AGAIN;
    uint32_t size = item_prefix_size(writer->key->length, draft->flags) + draft_length(draft);
    struct slab_class *class = slabs_class_for(&table->slabs, size);
    bool chained = table_is_chained(table, class->id);
    if (unlikely(draft_uses_old_value(draft))) {
        save_old_value(writer);
        if (!chained)
            unpin(writer, &writer->pin); /* of a value that has been replaced since */
    }

    if (entry->node && entry->class == class && !chained &&
        class->policy->type->renew(class->policy, entry->node)) {
        overwrite(writer, draft, cas);
        count_new_item(writer, draft, size);
        return PUT_DONE;
    }

    if (!entry->node && !index_make_room(&table->index, entry->hash))
        return PUT_NO_MEMORY;
    if (unlikely(index_awaits_memory(&table->index)))
        wakeup_signal(writer->handle->upkeep);
    node_id node = take_chunk(writer, draft, class);
    if (unlikely(!node))
        return allocate_unlocked(writer, draft, class, size);
    char *chunk = pool_chunk(&table->pool, node);
    if (chained) {
        draft_write_header(draft, (struct item *)chunk, cas);
    } else {
        struct old_value old = old_value_of(writer);
        draft_write_key(writer->key, chunk);
        draft_write_plain(draft, &old, (struct item *)chunk, cas);
    }
    if (entry->node) {
        replace_entry(writer, node);
    } else {
        index_insert(&table->index, entry->hash, node);
        entry_set_node(table, entry, node);
        entry_add_to_policy(writer->session, entry, NODE_NONE);
    }
    count_new_item(writer, draft, size);
    return PUT_DONE;
}
