/* What a save and a load are given. Either runs on as many threads as pay off. */
#pragma once

#include "base/buffer.h"
#include "base/parallel.h"
#include "cache/cache.h"
#include "restart/moment.h"

/* A slower tier that keeps its values where they are. The restart file has its state, as bytes that
 * only the tier understands, and a record for each of its items (`elsewhere` in cache/transfer.h).
 */
struct restart_tier {
    /* Is called first in a save. The tier has stopped using the cache. It makes its values durable
     * and appends its state, or returns false, and its items are then not loaded. */
    bool (*save_state)(void *context, struct buffer *state);
    /* Is called before any item is loaded, if the state is intact. Returns false if it does not
     * match the tier's files. The tier must not change them before the restart file has been
     * emptied. */
    bool (*load_state)(void *context, const char *state, size_t length);
    void *context;
};

struct restart_job {
    struct cache *cache; /* which nothing else uses meanwhile */
    unsigned cores;
    const struct restart_tier *tier;    /* or NULL */
    struct restart_moment (*now)(void); /* restart_moment_now(), but for tests */

    /* Another thread may use these. */
    _Atomic uint64_t done, total; /* in items for a save, in blocks for a load */
    _Atomic bool cancelled;       /* ends a load early */
};

/* A thread's buffer is then under 1% of the items, and few items get out of order. */
static inline unsigned restart_job_threads(const struct restart_job *job, uint64_t bytes)
{
    unsigned most = MIN_OF(job->cores, PARALLEL_PARTS_MAX);
    return MIN_OF(most, 1 + bytes / (32 << 20));
}
