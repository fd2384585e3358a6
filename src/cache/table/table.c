#include "cache/table/table.h"

#include "cache/memory/classes.h"
#include "cache/table/item.h"

enum {
    SLACK_MIN = 8 << 20,
    /* Address space that is left for the heap, and for each thread's stack and buffers. */
    SPARE_FIXED = 48 << 20,
    SPARE_A_THREAD = 5 << 20,
    /* With fewer pages, the classes would take them from each other at nearly every store. */
    PAGES_MIN = 16,
    INDEX_ROWS_MIN = 4, /* an index that has grown may keep so many rows more than it began with */
};

/* The budget can be overdrawn for a while: by pinned values, and by one that is being replaced. */
static uint64_t capacity_for(const struct cache_config *config, uint64_t limit)
{
    uint64_t slack = MAX_OF(MAX_OF(limit / 8, SLACK_MIN), 2 * (uint64_t)config->max_value);
    return limit + slack;
}

/* Makes the parts for a limit that can be raised to `ceiling`, if that leaves `spare` bytes of
 * address space. On failure the table is as it was. */
static bool create_parts(struct table *table, const struct cache_config *config, uint64_t ceiling,
                         size_t spare)
{
    struct cache_config fitted = *config;
    fitted.limit = MIN_OF(config->limit, ceiling);
    table->budget.ceiling = (int64_t)ceiling;
    store_relaxed(&table->budget.limit, fitted.limit);
    store_relaxed(&table->budget.used, table_overhead(table, fitted.limit));
    struct region rest = {0};
    bool created =
        region_reserve(&rest, spare, 0) &&
        pool_init(&table->pool, &table->budget, capacity_for(config, ceiling),
                  config->policy->node_size, config->node_ids ? config->node_ids : UINT64_MAX) &&
        index_init(&table->index, &table->pool, config->expected_items, config->seed) &&
        classes_create(&table->slabs, &table->pool, &fitted, sizeof(struct item));
    region_destroy(&rest);
    if (!created) {
        table_destroy(table);
        table->slabs.classes = NULL;
    }
    return created;
}

/* Address space usually costs nothing, so there is enough of it to raise the limit to all of the
 * machine. Under `ulimit -v` room to grow is given up first, and then some of the limit itself. */
static bool create_largest(struct table *table, const struct cache_config *config)
{
    size_t spare = SPARE_FIXED + (size_t)SPARE_A_THREAD * config->threads;
    uint64_t machine = config->fixed_limit ? 0 : MIN_OF(region_machine_memory(), CACHE_LIMIT_MAX);
    for (uint64_t ceiling = machine; ceiling > config->limit; ceiling /= 2)
        if (create_parts(table, config, ceiling, spare + ceiling))
            return true;
    uint64_t least = config->fixed_limit ? config->limit
                                         : MAX_OF(CACHE_LIMIT_MIN, 2 * (uint64_t)config->max_value);
    for (uint64_t ceiling = config->limit; ceiling >= least;
         ceiling = (ceiling >> 20) * 15 / 16 << 20)
        if (create_parts(table, config, ceiling, spare))
            return true;
    return false;
}

/* The size of a page, the index's shards and some policies' arrays are chosen for the first limit,
 * and stay when it is lowered. */
static uint64_t find_least_limit(const struct table *table)
{
    uint64_t limit = load_relaxed(&table->budget.limit);
    uint64_t fixed = load_relaxed(&table->budget.used) - table_overhead(table, limit) +
                     (uint64_t)INDEX_ROWS_MIN * table->index.shard_count * sizeof(struct bucket);
    uint64_t needed = fixed + PAGES_MIN * pool_page_size(&table->pool);
    uint64_t least = needed;
    while (least < limit && least - table_overhead(table, least) < needed)
        least += PAGE_SIZE_MIN;
    return MIN_OF(least, limit);
}

bool table_init(struct table *table, const struct cache_config *config)
{
    pthread_mutex_init(&table->sessions_lock, NULL);
    timeline_init(&table->time, config->clock);
    stamps_init(table);
    table->overhead = config->overhead;
    if (!create_largest(table, config))
        return false;
    table->least_limit = find_least_limit(table);
    return true;
}

void table_destroy(struct table *table)
{
    classes_destroy(&table->slabs);
    index_destroy(&table->index);
    pool_destroy(&table->pool);
}

bool table_set_limit(struct table *table, uint64_t limit)
{
    if (limit < table->least_limit || limit > (uint64_t)table->budget.ceiling)
        return false;
    uint64_t old = atomic_exchange(&table->budget.limit, limit);
    budget_charge(&table->budget, table_overhead(table, limit) - table_overhead(table, old));
    return true;
}
