#include "cache/table/table.h"

#include "cache/memory/classes.h"
#include "cache/table/item.h"

/* While a value is being replaced, the old and the new one may together exceed the limit. */
static uint64_t capacity_for(uint64_t limit)
{
    return limit * 2;
}

static bool reserve_for(struct table *table, const struct cache_config *config, uint64_t limit)
{
    store_relaxed(&table->budget.used, table_overhead(table, config->limit));
    if (!pool_init(&table->pool, &table->budget, capacity_for(limit), config->policy->node_size,
                   config->node_ids ? config->node_ids : UINT64_MAX))
        return false;
    if (index_init(&table->index, &table->pool, config->expected_items, config->seed))
        return true;
    pool_destroy(&table->pool);
    return false;
}

/* Address space costs nothing, so there is enough of it to raise the limit to all of the machine.
 * Where the system rations it, less will do: the limit then just cannot be raised as far. */
static bool reserve_address_space(struct table *table, const struct cache_config *config)
{
    uint64_t machine = MIN_OF(region_machine_memory(), CACHE_LIMIT_MAX);
    uint64_t highest = config->fixed_limit ? config->limit : MAX_OF(config->limit, machine);
    while (!reserve_for(table, config, highest)) {
        if (highest == config->limit)
            return false;
        highest = MAX_OF(highest / 4, config->limit);
    }
    return true;
}

bool table_init(struct table *table, const struct cache_config *config)
{
    pthread_mutex_init(&table->sessions_lock, NULL);
    timeline_init(&table->time, config->clock);
    stamps_init(table);
    table->overhead = config->overhead;
    store_relaxed(&table->budget.limit, config->limit);
    return reserve_address_space(table, config) &&
           classes_create(&table->slabs, &table->pool, config, sizeof(struct item));
}

void table_destroy(struct table *table)
{
    classes_destroy(&table->slabs);
    index_destroy(&table->index);
    pool_destroy(&table->pool);
}

bool table_set_limit(struct table *table, uint64_t limit)
{
    if (capacity_for(limit) >> table->pool.page_shift > table->pool.max_pages)
        return false;
    uint64_t old = atomic_exchange(&table->budget.limit, limit);
    budget_charge(&table->budget, table_overhead(table, limit) - table_overhead(table, old));
    return true;
}
