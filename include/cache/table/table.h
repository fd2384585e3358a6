/* The items: the memory that they lie in, the index that finds them, and the time by which they
 * expire. A table stores and removes what it is told to. It never decides that an item must go;
 * that is the job of cache/reclaim. */
#pragma once

#include "cache/memory/slab.h"
#include "cache/table/index.h"
#include "cache/table/stamps.h"
#include "cache/table/timeline.h"

struct disk_log;
struct session;

/* The parts are embedded, so that an operation reaches each without a further pointer. */
struct table {
    struct timeline time;
    struct index index;
    struct pool pool;
    struct slabs slabs;

    _Alignas(CACHE_LINE) struct budget budget;
    uint64_t overhead;     /* as in cache_config */
    uint64_t least_limit;  /* under a lower one, few items or none would fit */
    struct disk_log *disk; /* NULL without a disk tier */
    struct stamps stamps;

    _Alignas(CACHE_LINE) pthread_mutex_t sessions_lock; /* for adding one; none is ever removed */
    _Atomic unsigned session_count;
    struct session *sessions[CACHE_SESSIONS_MAX];
};

/* On a zeroed struct. Call table_destroy() even if it fails. The limit is lower than
 * configured if there is no address space for that. */
bool table_init(struct table *table, const struct cache_config *config);
void table_destroy(struct table *table);

/* Returns false if the limit is under least_limit, or above the budget's ceiling. */
bool table_set_limit(struct table *table, uint64_t limit);

/* As cache_tick(). */
static inline void table_tick(struct table *table)
{
    if (unlikely(!timeline_tick(&table->time)))
        stamps_catch_up(table);
}

/* What the budget is charged for the rest of the process. */
static inline int64_t table_overhead(const struct table *table, uint64_t limit)
{
    return (int64_t)cache_charged_overhead(table->overhead, limit);
}

/* Acquire: pairs with the release in session_init(), so the sessions below the count are whole. */
static inline unsigned table_session_count(const struct table *table)
{
    return atomic_load_explicit(&table->session_count, memory_order_acquire);
}

static inline _Atomic uint32_t *table_last_use(const struct table *table, node_id node)
{
    return &pool_node(&table->pool, node)->last_use;
}
