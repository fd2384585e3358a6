#include "cache/ops/audit.h"

#include <stdlib.h>

#include "base/hash.h"
#include "cache/table/body.h"
#include "cache/table/stub.h"

/* What is known of one array of nodes. */
struct tally {
    uint64_t *expected; /* for each group, a bit for each chunk that has yet to be found */
    uint64_t groups;
};

struct audit {
    struct table *table;
    struct stats *stats;
    struct tally item_chunks, pieces;
    const char *fault;
    int64_t disk_records;
    uint64_t body_bytes[CACHE_CLASSES_MAX];
    uint64_t items[CACHE_CLASSES_MAX];
    uint64_t bytes[CACHE_CLASSES_MAX];
};

static bool require(struct audit *audit, bool holds, const char *fault)
{
    if (!holds && !audit->fault)
        audit->fault = fault;
    return holds;
}

static struct tally *tally_of(struct audit *audit, const struct slab_class *class)
{
    return class->policy ? &audit->item_chunks : &audit->pieces;
}

static bool find_chunk(struct audit *audit, node_id node, const struct slab_class *class)
{
    uint64_t *expected = tally_of(audit, class)->expected;
    uint64_t bit = UINT64_C(1) << node % GROUP_NODES;
    if (!require(audit, nodes_contain(class->nodes, node) && expected[node / GROUP_NODES] & bit,
                 "a chunk is in two places, or on no page"))
        return false;
    expected[node / GROUP_NODES] &= ~bit;
    return require(audit, nodes_locate(class->nodes, node).class_id == class->id,
                   "a chunk is in the wrong class");
}

static uint32_t audit_page(struct audit *audit, const struct slab_class *class, page_id id)
{
    const struct pool *pool = &audit->table->pool;
    const struct page *page = &pool->pages[id];
    uint32_t chunks = 0, free_chunks = 0, open_chunks = 0;
    for (group_id group = page->first_group; group; group = class->nodes->groups[group].next) {
        require(audit,
                nodes_chunk(class->nodes, group * GROUP_NODES) ==
                    pool_page_memory(pool, id) + (size_t)chunks * class->chunk_size,
                "a group is placed off its page");
        uint32_t count = MIN_OF(class->chunks_per_page - chunks, GROUP_NODES);
        uint64_t all = count == GROUP_NODES ? UINT64_MAX : (UINT64_C(1) << count) - 1;
        tally_of(audit, class)->expected[group] = all & ~class->nodes->groups[group].free;
        tally_of(audit, class)->groups++;
        chunks += count;
        free_chunks += __builtin_popcountll(class->nodes->groups[group].free);
    }
    for (group_id group = page->open_group; group; group = class->nodes->groups[group].next_open)
        open_chunks += __builtin_popcountll(class->nodes->groups[group].free);
    require(audit, chunks == class->chunks_per_page, "a page has the wrong number of chunks");
    require(audit, free_chunks == page->free_chunks && free_chunks == open_chunks,
            "a page miscounts its free chunks");
    require(audit, load_relaxed(&page->class_id) == class->id && !page->draining,
            "a class lists a page that is not its own");
    return free_chunks;
}

static void audit_class(struct audit *audit, const struct slab_class *class)
{
    struct table *table = audit->table;
    uint64_t free_chunks = 0;
    for (uint32_t slot = 0; slot < class->listed_pages; slot++) {
        uint32_t on_page = audit_page(audit, class, class->pages[slot]);
        require(audit,
                table->pool.pages[class->pages[slot]].slot == slot &&
                    (on_page > 0) == (slot < class->open_pages),
                "a class's list of pages is out of order");
        free_chunks += on_page;
    }
    require(audit, class->listed_pages == load_relaxed(&class->page_count),
            "a page is left draining");
    require(audit, free_chunks == load_relaxed(&class->free_chunks),
            "a class miscounts its free chunks");
    for (group_id group = class->retired_first; group; group = class->nodes->groups[group].next)
        tally_of(audit, class)->groups++;
    for (unsigned at = table_session_count(table); at--;) {
        const struct magazine *magazine = session_magazine(table->sessions[at], class);
        for (unsigned held = load_relaxed(&magazine->free_count); held--;)
            find_chunk(audit, magazine->free[held], class);
    }
}

static void audit_body(struct audit *audit, const struct entry *entry)
{
    const struct table *table = audit->table;
    const struct pool *pool = &table->pool;
    struct item_body body = entry_body(entry);
    uint32_t missing = body_size_for(body.value_length - entry->item->short_length);
    require(audit, load_relaxed(&pool_piece(pool, body.first)->holds) == BODY_STORED,
            "a body is pinned, or not held by its item");
    require(audit, body_size(pool, body.first) == missing, "a body has the wrong size");
    audit->body_bytes[entry->class->id] += missing;
    piece_id piece = body.first;
    for (; piece && missing; piece = body_next(pool, piece)) {
        uint32_t size = body_next_piece_size(pool, missing);
        if (!find_chunk(audit, piece, slabs_piece_class(&table->slabs, size)))
            return;
        require(audit, load_relaxed(&pool_piece(pool, piece)->owner) == entry->node,
                "a piece does not know its item");
        missing -= size;
    }
    require(audit, !piece && !missing, "a body has the wrong number of pieces");
}

static void audit_item(struct audit *audit, node_id node)
{
    const struct table *table = audit->table;
    struct entry entry;
    entry_set_node(table, &entry, node);
    if (!find_chunk(audit, node, entry.class))
        return;
    uint64_t hash =
        hash_bytes(item_key((const char *)entry.item), entry.item->key_length, table->index.seed);
    require(audit, index_find_node(&table->index, hash, node, &entry.probe),
            "an item cannot be found by its key");
    bool large = entry.item->bits & ITEM_BODY;
    uint32_t in_chunk = item_field_offset(entry.item, ITEM_VALUE) + entry.item->short_length;
    if (!require(audit, in_chunk <= entry.class->chunk_size, "an item overruns its chunk"))
        return;
    require(audit,
            entry.class == (item_is_stub(entry.item) ? slabs_stub_class(&table->slabs, in_chunk)
                            : large ? slabs_large_class(&table->slabs, entry_length(&entry))
                                    : slabs_small_class(&table->slabs, in_chunk)),
            "an item's size does not suit its class");
    const struct policy *policy = entry.class->policy;
    require(audit, !policy->type->is_idle || !policy->type->is_idle(policy, node),
            "the policy has lost an item");
    if (large)
        audit_body(audit, &entry);
    audit->disk_records += stub_location(&entry) != 0;
    if (entry.item->sequence >= load_relaxed(&table->time.flush_sequence)) {
        audit->items[entry.class->id]++;
        audit->bytes[entry.class->id] += entry_size(&entry);
        const struct page *page = pool_page_of(&table->pool, (const char *)entry.item);
        require(audit,
                !entry_expires(&entry) ||
                    load_relaxed(&page->earliest_expiry) <= entry_expires(&entry),
                "a page does not know of an expiry time");
    }
}

static void audit_index(struct audit *audit)
{
    const struct index *index = &audit->table->index;
    for (uint32_t id = 0; id < index->shard_count; id++) {
        uint32_t count = 0, rows = load_relaxed(&index->shards[id].rows);
        for (uint32_t at = 0; at < rows * BUCKET_SLOTS; at++) {
            const struct bucket *bucket = index_bucket(index, id, at / BUCKET_SLOTS);
            if (bucket->tags[at % BUCKET_SLOTS] != TAG_EMPTY) {
                audit_item(audit, bucket->nodes[at % BUCKET_SLOTS]);
                count++;
            }
        }
        require(audit, count == load_relaxed(&index->shards[id].count),
                "a shard miscounts its items");
        require(audit, rows <= load_relaxed(&index->charged_rows), "a shard has uncharged rows");
    }
}

static void audit_nodes(struct audit *audit, const struct nodes *nodes, const struct tally *tally)
{
    uint64_t groups = 0;
    for (group_id group = 0; group <= nodes->last_group; group++) {
        require(audit, !tally->expected[group], "a chunk is lost");
        groups += nodes->used_groups[group / 64] >> group % 64 & 1;
    }
    require(audit, groups == tally->groups + 1, "a group of nodes is lost");
    require(audit, groups + nodes->free_groups == nodes->last_group + UINT64_C(1),
            "the free groups of nodes are miscounted");
    uint64_t retired = 0;
    const struct slabs *slabs = &audit->table->slabs;
    for (unsigned id = 1; id <= slabs->last_piece; id++)
        if (slabs->classes[id].nodes == nodes)
            retired += load_relaxed(&slabs->classes[id].retired_count);
    require(audit, load_relaxed(&nodes->on_pages) + retired == tally->groups,
            "the groups of nodes on pages are miscounted");
}

static void audit_totals(struct audit *audit)
{
    struct table *table = audit->table;
    uint64_t pages = 0;
    for (unsigned id = 1; id <= table->slabs.last_large; id++) {
        struct cache_class_stats stats;
        stats_read_class(audit->stats, id, &stats);
        require(audit, stats.items == audit->items[id] && stats.requested_bytes == audit->bytes[id],
                "the statistics miscount the items or their bytes");
        require(audit, sessions_sum_body_bytes(table, id) == audit->body_bytes[id],
                "a class miscounts its bodies");
        pages += stats.pages;
    }
    audit_nodes(audit, &table->pool.items, &audit->item_chunks);
    audit_nodes(audit, &table->pool.pieces, &audit->pieces);
    require(audit, !sessions_sum_pinned(table), "bytes count as pinned");

    struct cache_stats stats;
    stats_read_total(audit->stats, &stats);
    require(audit, pages == stats.total.pages, "the classes' pages do not add up");
    for (uint32_t id = 0; table->disk && id < table->disk->volume.segment_count; id++)
        audit->disk_records -= load_relaxed(&table->disk->segments.each[id].live_records);
    require(audit, !audit->disk_records, "the disk log miscounts its records");
    require(audit,
            stats.used_bytes == stats.total.pages * stats.page_size + stats.node_bytes +
                                    stats.withheld_bytes + stats.ghost_bytes + stats.index_bytes +
                                    stats.total.policy.bytes + table_overhead(table, stats.limit) +
                                    (table->disk ? disk_log_charge(table->disk) : 0),
            "the budget does not add up");
}

const char *audit_table(struct table *table, struct stats *stats)
{
    struct audit audit = {.table = table, .stats = stats};
    audit.item_chunks.expected = calloc(table->pool.items.last_group + 1, sizeof(uint64_t));
    audit.pieces.expected = calloc(table->pool.pieces.last_group + 1, sizeof(uint64_t));
    if (require(&audit, audit.item_chunks.expected && audit.pieces.expected,
                "no memory for the audit")) {
        for (unsigned id = 1; id <= table->slabs.last_piece; id++)
            audit_class(&audit, &table->slabs.classes[id]);
        audit_index(&audit);
        audit_totals(&audit);
    }
    free(audit.item_chunks.expected);
    free(audit.pieces.expected);
    return audit.fault;
}
