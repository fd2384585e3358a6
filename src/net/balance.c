/* Spreads connections by load. A worker's busyness is the share of recent time that it has spent in
 * turns, waiting for a core included. Turns are shorter than the clock's ticks, so that share is a
 * sample: the ticks that fell within one. */
#include "net/worker.h"

#define PERIOD (200 * NANOS_PER_MILLI)

enum {
    /* A fully busy worker's connections count so many times more than an idle worker's. A weight,
     * and not a ranking, keeps a burst of new connections from all going to one worker. */
    BUSY_WEIGHT = 4,
    OVERLOADED = WORKER_FULLY_BUSY * 6 / 10,
    WORTH_A_MOVE = WORKER_FULLY_BUSY * 3 / 10,
};

static unsigned busyness_of(const struct worker *worker, int64_t now)
{
    /* A worker that sleeps does not measure. */
    bool fresh = now - load_relaxed(&worker->measured_at) < 2 * PERIOD;
    return fresh ? load_relaxed(&worker->busyness) : 0;
}

struct worker *balance_choose(const struct workers *workers)
{
    int64_t now = clock_elapsed(workers->server->clock);
    struct worker *best = NULL;
    uint64_t least = UINT64_MAX;
    for (unsigned i = 0; i < workers->count; i++) {
        struct worker *worker = workers->each[i];
        uint64_t load = (uint64_t)(load_relaxed(&worker->connection_count) + 1) *
                        (WORKER_FULLY_BUSY + (BUSY_WEIGHT - 1) * busyness_of(worker, now));
        if (load < least) {
            least = load;
            best = worker;
        }
    }
    return best;
}

static unsigned measure(struct worker *worker, int64_t elapsed)
{
    unsigned busyness =
        MIN_OF(worker->busy_nanos / (elapsed / WORKER_FULLY_BUSY), WORKER_FULLY_BUSY);
    worker->busy_nanos = 0;
    store_relaxed(&worker->busyness, busyness);
    store_relaxed(&worker->measured_at, worker->now);
    return busyness;
}

/* Pools open their connections before they use them, so the busy ones can end up together. */
static void shed_one(struct worker *worker)
{
    /* Moving the only busy connection would just move the load. */
    struct connection *connection = TAILQ_LAST(&worker->ready, connection_queue);
    if (!connection || connection == TAILQ_FIRST(&worker->ready) ||
        load_relaxed(&connection->state) != CONNECTION_READING || connection->input.bytes)
        return;

    worker->may_shed = false;
    struct worker *idlest = NULL;
    unsigned least = load_relaxed(&worker->busyness) - WORTH_A_MOVE;
    for (unsigned i = 0; i < worker->workers->count; i++) {
        struct worker *other = worker->workers->each[i];
        unsigned its = busyness_of(other, worker->now);
        if (its < least) {
            least = its;
            idlest = other;
        }
    }
    if (idlest) {
        connection_detach(connection);
        worker_hand_over(idlest, connection);
    }
}

void balance_review(struct worker *worker)
{
    int64_t elapsed = worker->now - load_relaxed(&worker->measured_at);
    if (unlikely(elapsed >= PERIOD))
        worker->may_shed = measure(worker, elapsed) >= OVERLOADED;
    if (unlikely(worker->may_shed))
        shed_one(worker);
}
