#include "cache/reclaim/purger.h"

enum {
    SLICE_STEPS = 2048,
    RETIRED_DIVISOR =
        16, /* a purge is worth its time once this part of a class's nodes is retired */
};

/* A purge takes nodes from the head of the queue and puts the live ones back at its tail. Only a
 * whole turn leaves them in their old order, so it takes as many steps as there are nodes. */
static uint64_t steps_for_purge(const struct table *table, const struct slab_class *class)
{
    struct policy_stats stats = {0};
    class->policy->type->stats(class->policy, &stats);
    return stats.dead_nodes ? stats.dead_nodes + sessions_sum_items(table, class->id).items : 0;
}

bool purger_run(struct purger *purger, struct table *table, struct slab_class *class,
                bool new_second)
{
    struct policy *policy = class->policy;
    struct class_purge *purge = &purger->classes[class->id];
    if (purge->steps_left) {
        uint64_t steps = MIN_OF(purge->steps_left, SLICE_STEPS);
        policy->type->purge(policy, steps);
        purge->steps_left -= steps;
        return true;
    }
    uint64_t retired = (uint64_t)load_relaxed(&class->retired_count) * GROUP_NODES;
    if (!retired)
        return false;
    uint64_t chunks = (uint64_t)load_relaxed(&class->page_count) * class->chunks_per_page;
    if (slab_free_retired(class))
        return true;
    if (retired * RETIRED_DIVISOR <= chunks || !policy || !policy->type->purge)
        return false;

    /* Some groups may outlast a purge, and purging again at once could then go on for ever. So the
     * next one waits until another page has gone, or for the next second. */
    uint64_t moved = sessions_sum_counter(table, class->id, CACHE_SLABS_MOVED);
    if (new_second || moved != purge->pages_moved)
        purge->steps_left = steps_for_purge(table, class);
    purge->pages_moved = moved;
    return purge->steps_left;
}
