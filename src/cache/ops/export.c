/* A counting sort of the nodes. Each thread counts the ranks on its share of the pages, and then
 * places the same nodes. Both passes read the nodes alone, in the order of memory. */
#include "cache/ops/export.h"

#include <errno.h>
#include <stdlib.h>

#include "base/parallel.h"
#include "cache/table/body.h"
#include "cache/table/stub.h"

enum {
    HEAT_LEVELS = 9,    /* 0, and each doubling up to 255 */
    IDLE_STEP_BITS = 3, /* each doubling of the idle time has 8 levels */
    IDLE_LEVELS = 32 << IDLE_STEP_BITS,
    RANKS = HEAT_LEVELS * IDLE_LEVELS * 2,
    PREFETCH_BYTES = 3 * CACHE_LINE,
};

_Static_assert((int)CACHE_IDLE_UNITS == (int)TICKS_PER_SECOND, "idle times are in ticks");

struct sort {
    struct table *table;
    unsigned threads;
    bool placing;
    uint32_t (*next)[RANKS]; /* for each thread and rank: a count, and later the next position */
};

/* The index has a slot for each item, and a slot is larger than a node's id. */
static node_id *sorted_nodes(const struct table *table)
{
    return (node_id *)table->index.buckets.base;
}

struct cache_summary export_summarize(const struct table *table)
{
    const struct timeline *time = &table->time;
    struct cache_summary summary = {
        .next_sequence = load_relaxed(&time->next_sequence),
        .flush_at = time->flush_waiting ? load_relaxed(&time->flush_time) : CACHE_NEVER,
    };
    for (unsigned id = 1; id <= table->slabs.last_large; id++) {
        struct item_totals totals = sessions_sum_items(table, id);
        summary.items += totals.items;
        summary.bytes += totals.bytes;
    }
    return summary;
}

static unsigned idle_level(uint32_t ticks)
{
    unsigned shift = 31 - __builtin_clz(ticks | 1 << IDLE_STEP_BITS) - IDLE_STEP_BITS;
    return (shift << IDLE_STEP_BITS) + (ticks >> shift);
}

/* 0 is the hottest. */
static unsigned rank_of(const struct table *table, const struct policy *policy, node_id node)
{
    unsigned heat_level = 31 - __builtin_clz(2 * policy_heat(policy, node) + 1);
    uint32_t last_use = load_relaxed(table_last_use(table, node));
    unsigned level = (HEAT_LEVELS - 1 - heat_level) * IDLE_LEVELS +
                     idle_level(timeline_idle_ticks(&table->time, last_use));
    return 2 * level + !(last_use & USE_FETCHED);
}

/* Goes from the highest address down. A cache fills from the lowest up, so of two items with one
 * rank the newer tends to come first. */
static void sort_pages(void *context, unsigned part)
{
    const struct sort *sort = context;
    struct table *table = sort->table;
    uint32_t *next = sort->next[part];
    uint64_t pages = load_relaxed(&table->pool.page_count), share = sort->threads - 1 - part;
    page_id first = pages * share / sort->threads;
    for (page_id page = pages * (share + 1) / sort->threads; page-- > first;) {
        struct page_snapshot snapshot;
        if (!slab_snapshot_page(&table->slabs, page, &snapshot) || !snapshot.class->policy)
            continue;
        for (unsigned group = snapshot.groups; group--;) {
            node_id nodes[GROUP_NODES];
            for (size_t at = slab_snapshot_nodes(&snapshot, group, nodes); at--;) {
                uint32_t position = next[rank_of(table, snapshot.class->policy, nodes[at])]++;
                if (sort->placing)
                    sorted_nodes(table)[position] = nodes[at];
            }
        }
    }
}

static uint64_t turn_counts_into_positions(const struct sort *sort)
{
    uint64_t position = 0;
    for (unsigned rank = 0; rank < RANKS; rank++) {
        for (unsigned part = 0; part < sort->threads; part++) {
            uint32_t count = sort->next[part][rank];
            sort->next[part][rank] = position;
            position += count;
        }
    }
    return position;
}

/* With the magazines empty and no operation under way, a chunk that is not free holds an item of
 * the index. If one did not, a deleted item would come back, so the two numbers are compared. */
bool export_sort(struct table *table, unsigned threads, uint64_t *positions)
{
    for (unsigned id = 1; id <= table->slabs.last_large; id++)
        sessions_empty_magazines(table, &table->slabs.classes[id]);
    struct sort sort = {table, threads, false, calloc(threads, sizeof *sort.next)};
    if (!sort.next)
        return false;
    parallel_run(threads, sort_pages, &sort);
    *positions = turn_counts_into_positions(&sort);
    sort.placing = *positions == index_entries(&table->index);
    assert(sort.placing);
    if (sort.placing)
        parallel_run(threads, sort_pages, &sort);
    free(sort.next);
    if (!sort.placing)
        errno = ENOTRECOVERABLE;
    return sort.placing;
}

static void visit_entry(const struct table *table, const struct entry *entry,
                        cache_record_visitor *visit, void *context)
{
    uint32_t last_use = load_relaxed(table_last_use(table, entry->node));
    struct item_body body = entry_body(entry);
    struct cache_record record = {
        .key = item_key((const char *)entry->item),
        .value = entry_value(entry),
        .direct = entry->item->short_length,
        .length = body.value_length,
        .sequence = entry->item->sequence,
        .cas = entry_cas(entry),
        .flags = entry_flags(entry),
        .expires = entry_expires(entry),
        .idle = timeline_idle_ticks(&table->time, last_use),
        .key_length = entry->item->key_length,
        .marks = item_marks(entry->item),
        .heat = policy_heat(entry->class->policy, entry->node),
        .fetched = last_use & USE_FETCHED,
    };
    char location[sizeof(uint64_t)];
    if (item_is_stub(entry->item)) {
        store_put(&(char *){location}, stub_location(entry), sizeof location);
        record.value = location;
        record.direct = record.length = sizeof location;
        record.elsewhere = true;
    }
    struct cache_pin rest = body_cursor(body.first, record.length - record.direct);
    visit(context, &record, &rest);
}

void export_visit(const struct table *table, uint64_t first, size_t count,
                  cache_record_visitor *visit, void *context)
{
    assert(count <= CACHE_BATCH_MAX);
    const node_id *nodes = sorted_nodes(table) + first;
    struct entry entries[CACHE_BATCH_MAX];
    for (size_t at = 0; at < count; at++) {
        __builtin_prefetch(pool_node(&table->pool, nodes[at]));
        entry_set_node(table, &entries[at], nodes[at]);
    }
    for (size_t at = 0; at < count; at++) {
        uint32_t bytes = MIN_OF(entries[at].class->chunk_size, PREFETCH_BYTES);
        for (uint32_t offset = 0; offset < bytes; offset += CACHE_LINE)
            __builtin_prefetch((const char *)entries[at].item + offset);
    }
    uint64_t flush_sequence = load_relaxed(&table->time.flush_sequence);
    for (size_t at = 0; at < count; at++) {
        if (entries[at].item->sequence >= flush_sequence)
            visit_entry(table, &entries[at], visit, context);
    }
}

bool export_next_run(const struct table *table, struct cache_pin *rest, struct iovec *run)
{
    if (!rest->remaining || !body_list(&table->pool, rest, run, 1))
        return false;
    body_advance(&table->pool, rest, run->iov_len);
    return true;
}
