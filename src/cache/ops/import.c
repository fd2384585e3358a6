/* Items come the hottest first, so that those which no longer fit are the coldest. But a policy
 * must get them the other way round, or it would evict the hottest first. So they go into memory
 * and the index at once, and to their policies at the end. Chunks are taken from the lowest address
 * up, and walking them downwards gives that order without a list.
 *
 * In between, an item's node is held by no policy, so nothing may remove or move the item. Nothing
 * does: upkeep is paused, the allocator takes only free memory, and time stands still. */
#include "cache/ops/import.h"

#include "base/parallel.h"
#include "base/prefetch.h"
#include "cache/ops/import_disk.h"
#include "cache/ops/put.h"
#include "cache/ops/upload.h"
#include "cache/table/body.h"

/* Until then an item's heat waits in the part of its node that will be the policy's. */
static uint8_t *waiting_heat(const struct table *table, node_id node)
{
    return (uint8_t *)(pool_node(&table->pool, node) + 1);
}

/* The index gets its size now, since growing would rehash every key several times. */
void import_prepare(struct table *table, const struct cache_summary *summary)
{
    assert(!index_entries(&table->index) &&
           table->pool.items.node_size > sizeof(struct node_header));
    raise_relaxed(&table->time.next_sequence, summary->next_sequence);
    if (!summary->items)
        return;
    uint64_t limit = load_relaxed(&table->budget.limit);
    uint64_t size = MIN_OF(summary->bytes / summary->items, limit);
    if (size <= CHUNK_SIZE_MAX)
        size = slabs_small_class(&table->slabs, MAX_OF(size, CHUNK_SIZE_MIN))->chunk_size;
    size += table->pool.items.node_size + sizeof(struct bucket) / BUCKET_SLOTS;
    uint64_t room = MAX_OF(budget_room(&table->budget), 0);
    /* Too few rows cost a rehash, and in a cache that will be full, too many cost items. */
    uint64_t fitting = room / size;
    index_expect(&table->index, MIN_OF(summary->items, fitting), summary->items < fitting / 8 * 7);
}

/* Page walks overlap only if the prefetches stand close together, so those have their own loop. */
void cache_import_prefetch(const struct cache_session *handle, const struct cache_key *keys,
                           size_t count)
{
    assert(count <= CACHE_BATCH_MAX);
    const struct index *index = &handle->session.table->index;
    uint32_t rows = load_relaxed(&index->target_rows); /* nearly always each shard's too */
    const struct bucket *buckets[CACHE_BATCH_MAX];
    for (size_t at = 0; at < count; at++) {
        uint64_t hash = keys[at].hash;
        buckets[at] = index_bucket(index, index_shard_id(index, hash), index_home_row(hash, rows));
        prefetch_for_write(index_shard(index, hash));
    }
    for (size_t at = 0; at < count; at++)
        prefetch_for_write(buckets[at]);
}

static enum cache_result receive_value(struct cache_session *handle, struct cache_upload *upload,
                                       const struct cache_record *record,
                                       cache_value_source *source, void *context)
{
    /* A value that failed halfway would leave its pages with the classes of its pieces. */
    struct table *table = handle->session.table;
    if (record->length > budget_room(&table->budget) + (int64_t)pool_page_size(&table->pool) ||
        !upload_reserve(handle, upload, record->length, 0))
        return CACHE_NO_MEMORY;
    cache_upload_write(handle, upload, record->value, record->direct);
    for (struct iovec room; cache_upload_pieces(handle, upload, &room, 1);) {
        if (upload->received >= upload->start_length)
            pool_populate_ahead(&table->pool, room.iov_base);
        if (!source(context, room.iov_base, room.iov_len))
            return CACHE_NOT_FOUND;
        cache_upload_advance(handle, upload, room.iov_len);
    }
    return CACHE_OK;
}

static void write_value(struct session *session, const struct entry *entry,
                        const struct draft *draft, uint8_t fields)
{
    struct cache_upload *large = draft->upload;
    struct part part = large ? part_of_upload(large) : draft->parts[0];
    assert(part.bytes);
    char *out = draft_write_header(draft, entry->item, fields, draft->sequence, part.direct);
    memcpy(out, part.bytes, part.direct);
    if (large) {
        struct item_body body = {upload_take_body(session, large), large->length};
        item_set(entry->item, ITEM_BODY, &body, sizeof body);
        body_attach(session, body.first, entry->node, entry->class->id);
    }
}

static void count_item(struct cache_session *handle, const struct entry *entry,
                       const struct cache_record *record)
{
    struct table *table = handle->session.table;
    struct session_class *own = &handle->session.classes[entry->class->id];
    add_relaxed(&own->items, 1);
    add_relaxed(&own->bytes, entry_size(entry));
    store_relaxed(&own->last_store, timeline_stamp(&table->time));
    uint32_t stamp = timeline_stamp(&table->time) - 2 * MIN_OF(record->idle, IDLE_TICKS_MAX);
    store_relaxed(table_last_use(table, entry->node), (stamp ? stamp : 2) | record->fetched);
    *waiting_heat(table, entry->node) = record->heat;
    crawler_note_item(handle->crawler, &table->pool, entry->item, record->expires);
}

/* A new page is granted before its nodes are charged, so the last one may cut into the reserve.
 * Upkeep would then evict loaded items to restore that. It frees an empty page at no cost. */
static node_id take_chunk(struct cache_session *handle, struct slab_class *class)
{
    const struct table *table = handle->session.table;
    node_id node = allocator_take_chunk(handle->allocator, &handle->session, class, 0);
    if (!node || handle->tier ||
        budget_room(&table->budget) >= allocator_reserve(handle->allocator, table))
        return node;
    entry_free(&handle->session, class, node);
    return NODE_NONE;
}

static enum cache_result add_item(struct cache_session *handle, const struct cache_key *key,
                                  const struct cache_record *record, const struct draft *draft,
                                  struct slab_class *class, uint8_t fields, uint64_t location)
{
    struct session *session = &handle->session;
    struct table *table = session->table;
    node_id node = location ? import_disk_take_chunk(session, class) : take_chunk(handle, class);
    if (!node)
        return CACHE_NO_MEMORY;
    pool_populate_ahead(&table->pool, pool_chunk(&table->pool, node));
    struct writer writer;
    writer_begin(&writer, handle, key);
    enum cache_result result = writer.entry.node                           ? CACHE_EXISTS
                               : index_make_room(&table->index, key->hash) ? CACHE_OK
                                                                           : CACHE_NO_MEMORY;
    if (result == CACHE_OK) {
        entry_set_node(table, &writer.entry, node);
        draft_write_key(key, writer.entry.item);
        write_value(session, &writer.entry, draft, fields);
        stub_set_location(&writer.entry, location);
        index_insert(&table->index, key->hash, node);
        count_item(handle, &writer.entry, record);
    }
    writer_end(&writer);
    if (result != CACHE_OK)
        entry_free(session, class, node);
    return result;
}

static enum cache_result add_stub(struct cache_session *handle, const struct cache_key *key,
                                  const struct cache_record *record, struct draft *draft,
                                  uint64_t location)
{
    const struct table *table = handle->session.table;
    uint8_t fields = draft_fields(draft) | ITEM_DISK;
    struct slab_class *class =
        slabs_stub_class(&table->slabs, item_offset(key->length, fields, ITEM_VALUE));
    draft->parts[0] = part_of_bytes("", 0);
    enum cache_result result = add_item(handle, key, record, draft, class, fields, location);
    if (result != CACHE_OK)
        stub_release(table, key->length, location);
    return result;
}

enum cache_result cache_import(struct cache_session *handle, const struct cache_key *key,
                               const struct cache_record *record, cache_value_source *source,
                               void *context)
{
    const struct table *table = handle->session.table;
    assert(handle->allocator->importing && record->sequence && !(record->marks & ITEM_FIELDS));
    assert(record->direct == record->length || record->length >= CACHE_UPLOAD_MIN);
    assert(item_state(record->sequence, record->expires, 0, timeline_now(&table->time)) ==
           ENTRY_LIVE);
    if (record->elsewhere && !handle->tier)
        return CACHE_NOT_STORED;
    if (record->length > handle->max_value)
        return CACHE_TOO_LARGE;
    struct draft draft = {.parts = {part_of_bytes(record->value, record->length)},
                          .flags = record->flags,
                          .expires = record->expires,
                          .new_cas = {record->cas != record->sequence, record->cas},
                          .sequence = record->sequence,
                          .marks = record->marks};
    if (handle->tier) {
        uint64_t location;
        atomic_fetch_sub_explicit(&handle->tier->items_to_import, 1, memory_order_relaxed);
        enum cache_result result =
            record->elsewhere
                ? import_disk_adopt(handle->tier, record, handle->max_value, &location)
                : import_disk_divert(handle->tier, record, source, context, &location);
        if (result == CACHE_OK)
            return add_stub(handle, key, record, &draft, location);
        if (result != CACHE_NOT_STORED || record->elsewhere)
            return result;
    }
    uint8_t fields = draft_fields(&draft) | handle->fields;
    struct slab_class *class = put_class_for(&table->slabs, key->length, fields, record->length);
    if (likely(!slabs_is_large(&table->slabs, class)))
        return add_item(handle, key, record, &draft, class, fields, 0);

    struct cache_upload upload;
    cache_upload_begin(&upload, key->length, record->length);
    draft.upload = &upload;
    enum cache_result result = receive_value(handle, &upload, record, source, context);
    if (result == CACHE_OK)
        result = add_item(handle, key, record, &draft, class, ITEM_FIELDS, 0);
    cache_upload_end(handle, &upload);
    return result;
}

struct filling {
    struct table *table;
    _Atomic int64_t pages_left;
};

/* A policy uses the hash to recognize keys that it has evicted, and it has evicted none yet. So the
 * node's id will do, and spares reading the key. */
static void insert_nodes(const struct table *table, struct policy *policy, const node_id *nodes,
                         size_t count)
{
    node_id pending[POLICY_BATCH_MAX];
    for (size_t pending_count = 0; count--;) {
        node_id node = nodes[count];
        uint8_t heat = *waiting_heat(table, node);
        *waiting_heat(table, node) = 0;
        if (policy_insert_with_heat(policy, node, node * UINT64_C(0x9e3779b97f4a7c15), heat))
            pending[pending_count++] = node;
        if (pending_count == POLICY_BATCH_MAX || (pending_count && !count)) {
            policy->type->commit(policy, pending, pending_count);
            pending_count = 0;
        }
    }
}

static void fill_from_pages(void *context, unsigned part)
{
    (void)part;
    struct filling *filling = context;
    struct table *table = filling->table;
    for (int64_t left; (left = atomic_fetch_sub(&filling->pages_left, 1)) > 0;) {
        struct page_snapshot snapshot;
        if (!slab_snapshot_page(&table->slabs, left - 1, &snapshot) || !snapshot.class->policy)
            continue;
        for (unsigned group = snapshot.groups; group--;) {
            node_id nodes[GROUP_NODES];
            size_t count = slab_snapshot_nodes(&snapshot, group, nodes);
            insert_nodes(table, snapshot.class->policy, nodes, count);
        }
    }
}

void import_fill_policies(struct table *table, unsigned threads)
{
    for (unsigned id = 1; id <= table->slabs.last_piece; id++)
        sessions_empty_magazines(table, &table->slabs.classes[id]);
    struct filling filling = {table, load_relaxed(&table->pool.page_count)};
    parallel_run(threads, fill_from_pages, &filling);
}
