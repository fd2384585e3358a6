#include "cache/upkeep.h"

#include <sched.h>
#include <stdlib.h>

#include "base/thread.h"
#include "cache/reclaim/allocator.h"
#include "cache/reclaim/purger.h"

enum {
    IDLE_MILLIS = 250,
    POLICY_MILLIS = 2,
};

struct upkeep {
    struct upkeep_parts parts;
    struct purger purger;
    uint64_t next_second;    /* the tick at which the once-a-second work is due */
    pthread_mutex_t working; /* held for each slice of work, around all other locks */
    pthread_t thread;
    bool has_thread;
};

static bool restore_reserve(const struct upkeep_parts *parts)
{
    struct session *session = parts->session;
    const struct table *table = session->table;
    if (budget_room(&table->budget) >= allocator_reserve(parts->allocator, table))
        return false;
    if (mover_compact(parts->mover, session, NULL) ||
        crawler_run_for_memory(parts->crawler, session))
        return true;
    if (parts->allocator->never_evict || evictor_is_held_up(parts->allocator->evictor))
        return false;
    return mover_take_page(parts->mover, session, NULL, false) ||
           (budget_room(&table->budget) < 0 && mover_take_page(parts->mover, session, NULL, true));
}

/* A session that has gone quiet would keep its free chunks, and its uncommitted items out of
 * eviction's reach, for ever. So all magazines are emptied once a second. */
static void start_second(struct table *table)
{
    for (unsigned id = 1; id <= table->slabs.last_piece; id++) {
        struct slab_class *class = &table->slabs.classes[id];
        if (load_relaxed(&class->page_count))
            sessions_empty_magazines(table, class);
        if (load_relaxed(&class->kept_chunks))
            slab_keep_chunks(&table->slabs, class, load_relaxed(&class->kept_chunks) / 2);
    }
}

/* Returns the milliseconds until it should run again. */
static unsigned run_slice(struct upkeep *upkeep)
{
    const struct upkeep_parts *parts = &upkeep->parts;
    struct table *table = parts->session->table;
    table_tick(table);
    stamps_maintain(table);
    uint64_t ticks = timeline_ticks(&table->time);
    bool new_second = ticks >= upkeep->next_second;
    if (new_second) {
        upkeep->next_second = ticks + TICKS_PER_SECOND;
        start_second(table);
    }

    division_maintain(parts->mover->division, parts->session);

    bool more = false, policy_waits = false;
    for (unsigned id = 1; id <= table->slabs.last_piece; id++) {
        struct slab_class *class = &table->slabs.classes[id];
        more |= purger_run(&upkeep->purger, table, class, new_second);
        if (class->policy && class->policy->type->maintain)
            policy_waits |= class->policy->type->maintain(class->policy);
    }
    int64_t room = budget_room(&table->budget);
    bool tight = room < 2 * allocator_reserve(parts->allocator, table) + PAGE_SIZE_MAX;
    bool resizing = index_maintain(&table->index, tight && (new_second || room < 0));
    /* Eviction waits for the work above, for two reasons. That work may free enough memory without
     * costing an item. And halfway through a purge, the head of a queue is not its oldest node. */
    if (!more && !(resizing && index_is_shrinking(&table->index)))
        more = restore_reserve(parts);
    more |= resizing;
    more |= pool_prepare_pages(&table->pool);
    more |= crawler_run_in_background(parts->crawler, parts->session);
    more |= pool_trim(&table->pool) || pool_restore_huge_page(&table->pool) ||
            index_restore_huge_page(&table->index);
    bool soon = policy_waits || evictor_is_held_up(parts->allocator->evictor);
    return more ? 0 : soon ? POLICY_MILLIS : IDLE_MILLIS;
}

bool upkeep_run(struct upkeep *upkeep)
{
    return run_slice(upkeep) == 0;
}

void upkeep_pause(struct upkeep *upkeep)
{
    pthread_mutex_lock(&upkeep->working);
}

void upkeep_resume(struct upkeep *upkeep)
{
    pthread_mutex_unlock(&upkeep->working);
}

static void *run_thread(void *argument)
{
    struct upkeep *upkeep = argument;
    unsigned millis;
    do {
        pthread_mutex_lock(&upkeep->working);
        millis = run_slice(upkeep);
        pthread_mutex_unlock(&upkeep->working);
        if (!millis)
            sched_yield(); /* to a worker that shares the core */
    } while (wakeup_sleep(upkeep->parts.wakeup, millis));
    return NULL;
}

struct upkeep *upkeep_create(const struct upkeep_parts *parts, bool with_thread)
{
    struct upkeep *upkeep = calloc(1, sizeof *upkeep);
    if (!upkeep)
        return NULL;
    upkeep->parts = *parts;
    pthread_mutex_init(&upkeep->working, NULL);
    upkeep->has_thread =
        with_thread && thread_start(&upkeep->thread, "nbq-upkeep", run_thread, upkeep);
    if (upkeep->has_thread == with_thread)
        return upkeep;
    free(upkeep);
    return NULL;
}

void upkeep_destroy(struct upkeep *upkeep)
{
    if (upkeep && upkeep->has_thread) {
        wakeup_stop(upkeep->parts.wakeup);
        pthread_join(upkeep->thread, NULL);
    }
    free(upkeep);
}
