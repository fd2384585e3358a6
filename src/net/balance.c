/* A worker's utilization is the fraction of recent time that it has spent serving, including any
 * wait for a core. The clock advances in ticks that are longer than a round, so the fraction is a
 * sample: it counts the ticks that happened to fall within one. */
#include "net/balance.h"

#include "net/connection.h"

#define PERIOD (200 * NANOS_PER_MILLI)

enum {
    /* A fully busy worker's connections count so many times as much as an idle worker's. If the
     * least busy worker were simply chosen, it would get all of a burst of new connections. */
    BUSY_WEIGHT = 4,
    OVERLOADED = WORKER_FULLY_BUSY * 6 / 10,
    MIGRATION_MARGIN = WORKER_FULLY_BUSY * 3 / 10, /* by which the new worker must be less busy */
};

static unsigned utilization_of(const struct worker *worker, int64_t now)
{
    /* A sleeping worker does not update its figure, so an old one means that it is idle. */
    bool fresh = now - load_relaxed(&worker->measured_at) < 2 * PERIOD;
    return fresh ? load_relaxed(&worker->utilization) : 0;
}

struct worker *balance_choose(const struct workers *workers)
{
    int64_t now = clock_elapsed(workers->clock);
    struct worker *best = NULL;
    uint64_t least = UINT64_MAX;
    for (unsigned i = 0; i < workers->count; i++) {
        struct worker *worker = workers->each[i];
        uint64_t load = (uint64_t)(load_relaxed(&worker->connection_count) + 1) *
                        (WORKER_FULLY_BUSY + (BUSY_WEIGHT - 1) * utilization_of(worker, now));
        if (load < least) {
            least = load;
            best = worker;
        }
    }
    return best;
}

static unsigned measure(struct worker *worker, int64_t elapsed)
{
    unsigned utilization =
        MIN_OF(worker->busy_nanos / (elapsed / WORKER_FULLY_BUSY), WORKER_FULLY_BUSY);
    worker->busy_nanos = 0;
    store_relaxed(&worker->utilization, utilization);
    store_relaxed(&worker->measured_at, worker->now);
    return utilization;
}

/* A connection pool opens its connections before it uses them, so the busy ones may all have been
 * given to one worker. */
static void migrate_one(struct worker *worker)
{
    /* Moving the only busy connection would just move the load. */
    struct connection *connection = TAILQ_LAST(&worker->ready, connection_queue);
    if (!connection || connection == TAILQ_FIRST(&worker->ready) ||
        load_relaxed(&connection->state) != CONNECTION_READING || connection->input.bytes)
        return;

    worker->may_migrate = false;
    struct worker *idlest = NULL;
    unsigned least = load_relaxed(&worker->utilization) - MIGRATION_MARGIN;
    for (unsigned i = 0; i < worker->workers->count; i++) {
        struct worker *other = worker->workers->each[i];
        unsigned its = utilization_of(other, worker->now);
        if (its < least) {
            least = its;
            idlest = other;
        }
    }
    if (idlest) {
        connection_detach(connection);
        connection_hand_over(connection, idlest);
    }
}

void balance_review(struct worker *worker)
{
    int64_t elapsed = worker->now - load_relaxed(&worker->measured_at);
    if (unlikely(elapsed >= PERIOD))
        worker->may_migrate = measure(worker, elapsed) >= OVERLOADED;
    if (unlikely(worker->may_migrate))
        migrate_one(worker);
}
