/* Makes a client wait for the disk tier, for one of three things:
 *
 *   - A value. The operation has done nothing, and runs again once the value is loaded. The values
 *     for the retrievals right behind it are loaded along with it.
 *   - Room in the write buffers. The store has not been begun.
 *   - With write-through, the write of what it has stored. The replies from that store on are held
 *     back. Changes that follow it go ahead, so that a pipeline shares one write.
 *
 * A client that waits runs nothing else, so its requests take effect, and are answered, in order.
 */
#pragma once

#include "cache/disk.h"
#include "command/execution.h"

/* One for each executor. Set `port`, and zero the rest. */
struct disk_waits {
    struct cache_port *port;
    size_t reply_begin; /* of the operation that is running */
    size_t hold_count;
    struct held_job {
        struct job *job;
        size_t from; /* in the output */
    } holds[JOBS_MAX];
};

/* These two go around each operation. If either returns false, the operation has done nothing: the
 * caller rewinds its job, and calls disk_waits_park(). */
bool disk_waits_begin_op(struct disk_waits *waits, struct execution *execution,
                         const struct operation *op);
bool disk_waits_end_op(struct disk_waits *waits, struct execution *execution,
                       const struct operation *op);
void disk_waits_park(struct disk_waits *waits, struct execution *execution,
                     const struct operation *op);

/* Call it when all jobs of a run have ended. */
void disk_waits_end_run(struct disk_waits *waits, const struct execution *execution,
                        struct job *jobs, size_t count);
