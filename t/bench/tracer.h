/* Counts the locks that operations take and the cache lines that they write. The code under study
 * is compiled with -fsanitize=thread, which makes it call a function for each access to memory, and
 * is linked with tracer.c in place of the sanitizer's library. Only one thread may run at a time.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

enum {
    TRACER_THREADS = 64
};

/* Lines are counted once for each operation that writes them. A line is shared if at least half of
 * the threads wrote it. */
struct tracer_counts {
    uint64_t operations;
    uint64_t locks;        /* of any kind, a thread's own too */
    uint64_t shard_locks;  /* those in the range given to tracer_report() */
    uint64_t shared_locks; /* those on shared lines outside that range */
    uint64_t shared_writes;
    uint64_t busiest_writes;    /* of the line, in that range or not, that passed most often from
                                   one thread to another */
    const void *busiest_writer; /* an instruction that wrote it */
};

/* All that the calling thread does between these two is one operation. */
void tracer_begin(unsigned thread);
void tracer_end(void);

/* Gives the counts so far, and forgets them. */
struct tracer_counts tracer_report(const void *shards, size_t shard_bytes);
