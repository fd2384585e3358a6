#include "policy/counters.h"

#include "policy/thread.h"

static struct counters_stripe *counters_own_stripe(struct counters *counters)
{
    return &counters->stripes[thread_number() % COUNTERS_STRIPES];
}

void counters_add_sweep(struct counters *counters, size_t steps, size_t victims)
{
    struct counters_stripe *stripe = counters_own_stripe(counters);
    atomic_fetch_add_explicit(&stripe->sweeps, 1, memory_order_relaxed);
    atomic_fetch_add_explicit(&stripe->steps, steps, memory_order_relaxed);
    atomic_fetch_add_explicit(&stripe->victims, victims, memory_order_relaxed);
}

void counters_add_dead(struct counters *counters, int64_t change)
{
    if (change != 0)
        atomic_fetch_add_explicit(&counters_own_stripe(counters)->dead_nodes, change,
                                  memory_order_relaxed);
}

void counters_read(const struct counters *counters, struct policy_stats *stats)
{
    int64_t dead_nodes = 0;
    *stats = (struct policy_stats){0};
    for (size_t i = 0; i < COUNTERS_STRIPES; i++) {
        const struct counters_stripe *stripe = &counters->stripes[i];
        stats->sweeps += load_relaxed(&stripe->sweeps);
        stats->steps += load_relaxed(&stripe->steps);
        stats->victims += load_relaxed(&stripe->victims);
        dead_nodes += load_relaxed(&stripe->dead_nodes);
    }
    /* One thread may count a death and another the unlinking. If we saw only the second, the sum
     * can be below zero. */
    stats->dead_nodes = (uint64_t)MAX_OF(dead_nodes, 0);
}
