#include "cache/table/stub.h"

#include "cache/table/body.h"

void stub_hold(const struct table *table, uint32_t key_length, uint64_t location)
{
    if (location)
        disk_log_hold(table->disk, stub_position(table->disk, location),
                      stub_record_size(key_length, location));
}

__attribute__((noinline)) void stub_release(const struct table *table, uint32_t key_length,
                                            uint64_t location)
{
    if (location)
        disk_log_release(table->disk, stub_position(table->disk, location),
                         stub_record_size(key_length, location));
}

node_id stub_take_chunk(struct session *session, struct slab_class *class, int64_t keep)
{
    struct slabs *slabs = &session->table->slabs;
    node_id node;
    while (!(node = magazine_take(session_magazine(session, class), slabs, class)) &&
           slab_grow(slabs, class, keep))
        continue;
    return node;
}

static void write_stub(struct item *stub, const struct entry *old, uint8_t fields,
                       uint64_t location)
{
    memcpy(stub, old->item, sizeof *stub + old->item->key_length);
    stub->short_length = 0;
    stub->bits = item_marks(old->item) | fields;
    item_set(stub, ITEM_DISK, &location, sizeof location);
    item_set(stub, ITEM_EXPIRES, &(cache_time){entry_expires(old)}, sizeof(cache_time));
    item_set(stub, ITEM_FLAGS, &(uint32_t){entry_flags(old)}, sizeof(uint32_t));
    item_set(stub, ITEM_CAS, &(uint64_t){entry_cas(old)}, sizeof(uint64_t));
}

bool stub_replace(struct session *session, struct entry *entry, uint64_t location, uint8_t fields)
{
    struct table *table = session->table;
    struct entry old = *entry;
    assert(location && (!stub_location(&old) || stub_location(&old) == location));
    fields |= ITEM_DISK | (entry_expires(&old) ? ITEM_EXPIRES : 0) |
              (entry_flags(&old) ? ITEM_FLAGS : 0) |
              (entry_cas(&old) != old.item->sequence ? ITEM_CAS : 0);
    /* A stub keeps its fields, so that adding two in turn does not go on for ever. */
    if (item_is_stub(old.item))
        fields |= old.item->bits & ITEM_FIELDS;
    uint32_t size = item_offset(old.item->key_length, fields, ITEM_VALUE);
    node_id node = stub_take_chunk(session, slabs_stub_class(&table->slabs, size), INT64_MIN);
    if (!node)
        return false;
    write_stub((struct item *)pool_chunk(&table->pool, node), &old, fields, location);

    struct shard *shard = index_shard(&table->index, old.hash);
    entry_uncount(session, &old);
    shard_write_begin(shard);
    index_replace(&old.probe, node);
    shard_write_end(shard);
    store_relaxed(table_last_use(table, node), load_relaxed(table_last_use(table, old.node)));
    store_relaxed(table_last_use(table, old.node), 0);
    if (old.item->bits & ITEM_BODY)
        body_detach(session, entry_body(&old).first, old.class->id);

    entry_set_node(table, entry, node);
    entry_add_to_policy(session, entry, NODE_NONE);
    struct session_class *own = &session->classes[entry->class->id];
    add_relaxed(&own->items, 1);
    add_relaxed(&own->bytes, size);
    store_relaxed(&own->last_store, timeline_stamp(&table->time));
    return true;
}
