#include "cache/ops/put.h"

#include "cache/ops/upload.h"
#include "cache/table/body.h"
#include "cache/table/stub.h"

/* What has been settled about the new item. */
struct layout {
    struct slab_class *class;
    uint8_t fields;
    uint64_t sequence;
    struct cache_upload *large; /* the value of a large item */
};

inline struct slab_class *put_class_for(const struct slabs *slabs, uint32_t key_length,
                                        uint8_t fields, uint32_t value_length)
{
    uint64_t size = (uint64_t)item_offset(key_length, fields, ITEM_VALUE) + value_length;
    return likely(size <= CHUNK_SIZE_MAX) ? slabs_small_class(slabs, size)
                                          : slabs_large_class(slabs, value_length);
}

/* Copies the draft's parts, so that they no longer point into the old item's chunk. That chunk may
 * be overwritten, or freed once the lock is released. */
static void detach_parts(const struct writer *writer, const struct draft *draft, struct part *parts)
{
    for (unsigned at = 0; at < 2; at++) {
        parts[at] = draft->parts[at];
        if (parts[at].is_old_value)
            parts[at].bytes = memcpy(writer->handle->scratch, parts[at].bytes, parts[at].direct);
    }
}

/* Finding memory evicts, and must not evict the very item that the draft builds on. A pin rules
 * that out for a large item, and also keeps its body readable. A small one only counts as hit,
 * which makes it unlikely. Returns the body that was pinned. */
static piece_id protect_old_item(struct writer *writer, const struct draft *draft)
{
    if (!draft->needs_old)
        return NODE_NONE;
    const struct entry *old = &writer->entry;
    piece_id body = entry_body(old).first;
    if (body)
        body_pin(writer->session, body);
    else
        old->class->policy->type->hit(old->class->policy, old->node);
    return body;
}

static bool build_value(struct writer *writer, const struct part *parts, int64_t own_pins)
{
    struct cache_session *handle = writer->handle;
    const struct table *table = writer->session->table;
    uint32_t length = parts[0].length + parts[1].length;
    cache_upload_begin(&writer->value, writer->key->length, length);
    writer->has_value = true;

    bool huge = length > load_relaxed(&table->budget.limit) / 4 / table->slabs.threads;
    if (huge)
        pthread_mutex_lock(&handle->allocator->huge_value_lock);
    bool reserved = upload_reserve(handle, &writer->value, length, own_pins);
    if (!reserved)
        writer_free_value(writer);
    if (huge)
        pthread_mutex_unlock(&handle->allocator->huge_value_lock);
    if (reserved)
        draft_fill_upload(handle, parts, &writer->value);
    return reserved;
}

/* A value that was built from the old item's, as for an append, is wrong if that item has changed
 * since. This is the number by which to tell. It is 0 for a value that comes wholly from the
 * request: that stays right, and must not be made to start over for ever by a stream of other
 * writes to the key. */
static uint64_t source_sequence(const struct writer *writer, const struct draft *draft)
{
    return draft->from_old ? writer->entry.item->sequence : 0;
}

/* Releases the lock to get a chunk, or to build a large value: copying that would hold the lock too
 * long. */
static __attribute__((noinline)) enum put_result
allocate_unlocked(struct writer *writer, const struct draft *draft, const struct layout *layout)
{
    struct session *session = writer->session;
    bool builds = layout->fields & ITEM_BODY && !layout->large;
    uint64_t made_from = source_sequence(writer, draft);
    struct part parts[2];
    if (builds)
        detach_parts(writer, draft, parts);
    piece_id pinned = protect_old_item(writer, draft);
    writer_unlock(writer);

    int64_t own_pins = pinned ? body_size(&session->table->pool, pinned) : 0;
    own_pins += layout->large ? layout->large->taken : 0;
    bool found;
    if (builds) {
        writer_free_value(writer);
        writer->value_made_from = made_from;
        found = build_value(writer, parts, own_pins);
    } else {
        writer_free_chunk(writer);
        writer->chunk_class = layout->class;
        writer->chunk =
            allocator_take_chunk(writer->handle->allocator, session, layout->class, own_pins);
        found = writer->chunk;
    }

    writer_lock(writer);
    if (pinned)
        body_unpin(session, pinned);
    return found ? PUT_AGAIN : PUT_NO_MEMORY;
}

static struct cache_upload *finished_value(struct writer *writer, const struct draft *draft)
{
    if (draft->upload)
        return draft->upload;
    bool fits = writer->has_value && writer->value_made_from == source_sequence(writer, draft);
    assert(!fits || writer->value.length == draft_length(draft));
    return fits ? &writer->value : NULL;
}

static __attribute__((noinline)) void write_large(struct writer *writer, const struct draft *draft,
                                                  const struct layout *layout, node_id node,
                                                  struct item *item)
{
    struct cache_upload *value = layout->large;
    char *out =
        draft_write_header(draft, item, layout->fields, layout->sequence, value->start_length);
    memcpy(out, value->start, value->start_length);
    struct item_body body = {upload_take_body(writer->session, value), value->length};
    item_set(item, ITEM_BODY, &body, sizeof body);
    body_attach(writer->session, body.first, node, layout->class->id);
}

static __attribute__((noinline)) void write_joined(struct writer *writer, const struct draft *draft,
                                                   const struct layout *layout, struct item *item)
{
    struct part parts[2];
    detach_parts(writer, draft, parts);
    char *out =
        draft_write_header(draft, item, layout->fields, layout->sequence, draft_length(draft));
    draft_copy_value(&writer->session->table->pool, parts, out);
}

/* Writes all but the key. */
static ALWAYS_INLINE void write_item(struct writer *writer, const struct draft *draft,
                                     const struct layout *layout, node_id node, struct item *item)
{
    const struct part *part = &draft->parts[0];
    if (unlikely(layout->large)) {
        write_large(writer, draft, layout, node, item);
    } else if (unlikely(draft->from_old)) {
        write_joined(writer, draft, layout, item);
    } else {
        assert(part->direct == draft_length(draft));
        char *out = draft_write_header(draft, item, layout->fields, layout->sequence, part->length);
        if (part->length)
            memcpy(out, part->bytes, part->length);
    }
}

static ALWAYS_INLINE void overwrite(struct writer *writer, const struct draft *draft,
                                    const struct layout *layout)
{
    const struct entry *entry = &writer->entry;
    struct shard *shard = index_shard(&writer->session->table->index, entry->hash);
    piece_id old_body = NODE_NONE;
    if (unlikely(entry->item->bits & (ITEM_BODY | ITEM_DISK))) {
        old_body = entry_body(entry).first;
        stub_release(writer->session->table, entry->item->key_length, stub_location(entry));
    }
    entry_uncount(writer->session, entry);
    shard_write_begin(shard);
    write_item(writer, draft, layout, entry->node, entry->item);
    shard_write_end(shard);
    if (unlikely(old_body))
        body_detach(writer->session, old_body, entry->class->id);
}

static void replace_entry(struct writer *writer, const struct draft *draft, node_id node)
{
    struct table *table = writer->session->table;
    struct entry old = writer->entry;
    struct shard *shard = index_shard(&table->index, old.hash);
    entry_uncount(writer->session, &old);
    shard_write_begin(shard);
    index_replace(&old.probe, node);
    shard_write_end(shard);
    store_relaxed(table_last_use(table, old.node), 0);
    if (old.item->bits & (ITEM_BODY | ITEM_DISK))
        entry_release_value(writer->session, &old);

    entry_set_node(table, &writer->entry, node);
    uint8_t heat = draft_keeps_item(draft) ? policy_heat(old.class->policy, old.node) : 0;
    entry_add_with_heat(writer->session, &writer->entry, heat);
    if (entry_claim(&old))
        entry_free(writer->session, old.class, old.node);
}

static ALWAYS_INLINE node_id take_chunk(struct writer *writer, struct slab_class *class)
{
    node_id node = writer->chunk;
    if (likely(!node) || writer->chunk_class != class)
        return magazine_take(session_magazine(writer->session, class),
                             &writer->session->table->slabs, class);
    writer->chunk = NODE_NONE;
    return node;
}

static ALWAYS_INLINE void count_new_item(struct writer *writer, const struct draft *draft)
{
    struct table *table = writer->session->table;
    const struct entry *entry = &writer->entry;
    struct session_class *own = &writer->session->classes[entry->class->id];
    add_relaxed(&own->items, 1);
    add_relaxed(&own->bytes, item_field_offset(entry->item, ITEM_VALUE) + draft_length(draft));
    store_relaxed(&own->last_store, timeline_stamp(&table->time));
    entry_record_use(table, entry->node, 0);
    crawler_note_item(writer->handle->crawler, &table->pool, entry->item, draft->expires);
}

enum put_result put_draft(struct writer *writer, const struct draft *draft)
{
    struct table *table = writer->session->table;
    struct entry *entry = &writer->entry;
    assert(entry->node || !(draft->needs_old || draft->from_old));
    struct layout layout = {.fields = draft_fields(draft) | writer->handle->fields};
    layout.class =
        put_class_for(&table->slabs, writer->key->length, layout.fields, draft_length(draft));
    if (unlikely(layout.class->id > table->slabs.last_small)) {
        layout.fields = ITEM_FIELDS;
        layout.large = finished_value(writer, draft);
        if (!layout.large)
            return allocate_unlocked(writer, draft, &layout);
    }
    layout.sequence = unlikely(draft->sequence) ? draft->sequence : writer_take_sequence(writer);
    if (unlikely(!layout.sequence))
        return PUT_AGAIN;

    /* Without renew(), the node may be a victim already. Its evictor then waits for our lock and
     * evicts the item, as it would have anyway; the key, which it reads before that, stays. */
    struct policy *policy = layout.class->policy;
    if (entry->node && entry->class == layout.class &&
        (draft_keeps_item(draft) || policy->type->renew(policy, entry->node))) {
        overwrite(writer, draft, &layout);
        count_new_item(writer, draft);
        return PUT_DONE;
    }

    if (!entry->node && !index_make_room(&table->index, entry->hash))
        return PUT_NO_MEMORY;
    if (unlikely(index_has_work(&table->index)))
        wakeup_signal(writer->handle->upkeep);
    node_id node = take_chunk(writer, layout.class);
    if (unlikely(!node))
        return allocate_unlocked(writer, draft, &layout);
    struct item *item = (struct item *)pool_chunk(&table->pool, node);
    draft_write_key(writer->key, item);
    write_item(writer, draft, &layout, node, item);
    if (entry->node) {
        replace_entry(writer, draft, node);
    } else {
        ghosts_note_store(writer->handle->ghosts, layout.class->id, entry->hash);
        index_insert(&table->index, entry->hash, node);
        entry_set_node(table, entry, node);
        entry_add_to_policy(writer->session, entry, NODE_NONE);
    }
    count_new_item(writer, draft);
    return PUT_DONE;
}

enum put_result put_again(struct writer *writer, struct part value, uint8_t fields)
{
    const struct table *table = writer->session->table;
    const struct entry *entry = &writer->entry;
    /* The record on disk gets a second hold, which passes to the new item. */
    uint64_t location = stub_location(entry);
    stub_hold(table, writer->key->length, location);
    struct draft draft = {.parts = {value},
                          .flags = entry_flags(entry),
                          .expires = entry_expires(entry),
                          .new_cas = {entry->item->bits & ITEM_CAS, entry_cas(entry)},
                          .sequence = entry->item->sequence,
                          .marks = item_marks(entry->item),
                          .fields = (entry->item->bits & ITEM_FIELDS) | fields,
                          .needs_old = true,
                          .from_old = true};
    uint32_t last_use = load_relaxed(table_last_use(table, entry->node));
    enum put_result result = put_draft(writer, &draft);
    if (result == PUT_DONE) {
        store_relaxed(table_last_use(table, entry->node), last_use);
        stub_set_location(entry, location);
    } else {
        stub_release(table, writer->key->length, location);
    }
    return result;
}

static enum put_result widen_stub(struct writer *writer, uint8_t fields)
{
    struct entry old = writer->entry;
    if (!stub_replace(writer->session, &writer->entry, stub_location(&old), fields))
        return PUT_NO_MEMORY;
    crawler_note_item(writer->handle->crawler, &writer->session->table->pool, writer->entry.item,
                      entry_expires(&writer->entry));
    if (entry_claim(&old))
        entry_free(writer->session, old.class, old.node);
    /* Upkeep pays for the new stubs' pages with those that the old ones leave. */
    if (budget_room(&writer->session->table->budget) < 0)
        wakeup_signal(writer->handle->upkeep);
    return PUT_DONE;
}

enum put_result put_add_fields(struct writer *writer, uint8_t fields)
{
    const struct entry *entry = &writer->entry;
    if (likely(!(fields & ~entry->item->bits)))
        return PUT_DONE;
    return item_is_stub(entry->item) ? widen_stub(writer, fields)
                                     : put_again(writer, part_of_entry(entry), fields);
}
