#include "cache/ops/audit.h"

#include <stdlib.h>

#include "base/hash.h"
#include "cache/table/chain.h"

struct audit {
    struct table *table;
    struct stats *stats;
    uint64_t *expected; /* for each group, a bit for each chunk that has yet to be found */
    const char *fault;
    uint64_t groups;
    uint64_t items[CACHE_CLASSES_MAX];
    uint64_t bytes[CACHE_CLASSES_MAX];
};

static bool require(struct audit *audit, bool holds, const char *fault)
{
    if (!holds && !audit->fault)
        audit->fault = fault;
    return holds;
}

static bool find_chunk(struct audit *audit, node_id node, unsigned class_id)
{
    const struct pool *pool = &audit->table->pool;
    uint64_t bit = UINT64_C(1) << node % GROUP_NODES;
    if (!require(audit,
                 node / GROUP_NODES <= pool->last_group &&
                     audit->expected[node / GROUP_NODES] & bit,
                 "a chunk is in two locations, or on no page"))
        return false;
    audit->expected[node / GROUP_NODES] &= ~bit;
    return require(audit, pool_locate(pool, node).class_id == class_id,
                   "a chunk is in the wrong class");
}

static uint32_t audit_page(struct audit *audit, const struct slab_class *class, page_id id)
{
    const struct pool *pool = &audit->table->pool;
    const struct page *page = &pool->pages[id];
    uint32_t chunks = 0, free_chunks = 0, open_chunks = 0;
    for (group_id group = page->first_group; group; group = pool->groups[group].next) {
        require(audit,
                pool_chunk(pool, group * GROUP_NODES) ==
                    pool_page_memory(pool, id) + (size_t)chunks * class->chunk_size,
                "a group is placed off its page");
        uint32_t count = MIN_OF(class->chunks_per_page - chunks, GROUP_NODES);
        uint64_t all = count == GROUP_NODES ? UINT64_MAX : (UINT64_C(1) << count) - 1;
        audit->expected[group] = all & ~pool->groups[group].free;
        audit->groups++;
        chunks += count;
        free_chunks += __builtin_popcountll(pool->groups[group].free);
    }
    for (group_id group = page->open_group; group; group = pool->groups[group].next_open)
        open_chunks += __builtin_popcountll(pool->groups[group].free);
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
    for (group_id group = class->retired_first; group; group = table->pool.groups[group].next)
        audit->groups++;
    for (unsigned at = table_session_count(table); at--;) {
        const struct magazine *magazine = session_magazine(table->sessions[at], class);
        for (unsigned held = load_relaxed(&magazine->free_count); held--;)
            find_chunk(audit, magazine->free[held], class->id);
    }
}

static void audit_chain(struct audit *audit, const struct entry *entry)
{
    const struct table *table = audit->table;
    const struct trailer *trailer = chain_trailer(table, entry->node);
    require(audit, trailer->head == entry->node && load_relaxed(&trailer->holds) == CHAIN_STORED,
            "a chain's head is damaged or pinned");
    uint32_t links = 1;
    for (node_id last = entry->node, link; (link = trailer->next); last = link, links++) {
        if (!find_chunk(audit, link, entry->class->id))
            return;
        trailer = chain_trailer(table, link);
        require(audit, trailer->head == entry->node && trailer->previous == last,
                "a link does not know its chain");
    }
    require(audit, links == chain_links(entry_size(table, entry)), "a chain has the wrong length");
}

static void audit_item(struct audit *audit, node_id node)
{
    const struct table *table = audit->table;
    struct entry entry;
    entry_set_node(table, &entry, node);
    if (!find_chunk(audit, node, entry.class->id))
        return;
    uint64_t hash =
        hash_bytes(item_key((const char *)entry.item), entry.item->key_length, table->index.seed);
    require(audit, index_find_node(&table->index, hash, node, &entry.probe),
            "an item cannot be found by its key");
    require(audit, slabs_class_for(&table->slabs, entry_size(table, &entry)) == entry.class,
            "an item's size does not suit its class");
    const struct policy *policy = entry.class->policy;
    require(audit, !policy->type->is_idle || !policy->type->is_idle(policy, node),
            "the policy has lost an item");
    if (table_is_chained(table, entry.class->id))
        audit_chain(audit, &entry);
    if (entry.item->cas >= load_relaxed(&table->time.flush_cas)) {
        audit->items[entry.class->id]++;
        audit->bytes[entry.class->id] += entry_size(table, &entry);
        const struct page *page = pool_page_of(&table->pool, (const char *)entry.item);
        require(audit,
                !entry.item->expires || load_relaxed(&page->earliest_expiry) <= entry.item->expires,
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

static void audit_totals(struct audit *audit)
{
    struct table *table = audit->table;
    for (unsigned id = 1; id <= table->slabs.chained; id++) {
        struct cache_class_stats stats;
        stats_read_class(audit->stats, id, &stats);
        require(audit, stats.items == audit->items[id] && stats.requested_bytes == audit->bytes[id],
                "the statistics miscount the items or their bytes");
    }
    uint64_t groups = 0;
    for (group_id group = 0; group <= table->pool.last_group; group++) {
        require(audit, !audit->expected[group], "a chunk is lost");
        groups += table->pool.used_groups[group / 64] >> group % 64 & 1;
    }
    require(audit, groups == audit->groups + 1, "a group of nodes is lost");
    require(audit, !load_relaxed(&table->pinned_bytes), "bytes count as pinned");

    struct cache_stats stats;
    stats_read_total(audit->stats, &stats);
    require(audit,
            stats.used_bytes == stats.total.pages * stats.page_size + stats.node_bytes +
                                    stats.index_bytes + stats.total.policy.bytes +
                                    table_overhead(table, stats.limit),
            "the budget does not add up");
}

const char *audit_table(struct table *table, struct stats *stats)
{
    struct audit audit = {.table = table,
                          .stats = stats,
                          .expected = calloc(table->pool.last_group + 1, sizeof(uint64_t))};
    if (!audit.expected)
        return "no memory for the audit";
    for (unsigned id = 1; id <= table->slabs.chained; id++)
        audit_class(&audit, &table->slabs.classes[id]);
    audit_index(&audit);
    audit_totals(&audit);
    free(audit.expected);
    return audit.fault;
}
