#include "policy/tally.h"

static struct tally_stripe *tally_stripe(struct tally *tally)
{
    static _Atomic unsigned threads;
    static _Thread_local unsigned serial;
    if (unlikely(serial == 0))
        serial = atomic_fetch_add_explicit(&threads, 1, memory_order_relaxed) + 1;
    return &tally->stripes[serial % TALLY_STRIPES];
}

void tally_sweep(struct tally *tally, size_t steps, size_t victims)
{
    struct tally_stripe *stripe = tally_stripe(tally);
    atomic_fetch_add_explicit(&stripe->sweeps, 1, memory_order_relaxed);
    atomic_fetch_add_explicit(&stripe->steps, steps, memory_order_relaxed);
    atomic_fetch_add_explicit(&stripe->victims, victims, memory_order_relaxed);
}

void tally_dead(struct tally *tally, int64_t change)
{
    if (change != 0)
        atomic_fetch_add_explicit(&tally_stripe(tally)->dead_nodes, change, memory_order_relaxed);
}

void tally_read(const struct tally *tally, struct policy_stats *stats)
{
    int64_t dead_nodes = 0;
    *stats = (struct policy_stats){0};
    for (size_t i = 0; i < TALLY_STRIPES; i++) {
        const struct tally_stripe *stripe = &tally->stripes[i];
        stats->sweeps += load_relaxed(&stripe->sweeps);
        stats->steps += load_relaxed(&stripe->steps);
        stats->victims += load_relaxed(&stripe->victims);
        dead_nodes += load_relaxed(&stripe->dead_nodes);
    }
    stats->dead_nodes = (uint64_t)MAX_OF(dead_nodes, 0);
}
