/* Reads records of a disk log without waiting for them. A reader belongs to one thread, which
 * watches its descriptors. It uses io_uring, or where that is forbidden a pool of threads that all
 * readers share. */
#pragma once

#include "store/disk_log.h"

struct disk_reader;

struct disk_read {
    /* Set by the caller. */
    uint64_t position;
    uint32_t size;
    uint64_t seed; /* disk_log_seed(), from when the record was known to be there */

    /* Valid once it has finished. */
    const char *bytes; /* not yet checked; NULL after an error */
    int error;         /* an errno. ENODATA: the file has been cut short. */

    STAILQ_ENTRY(disk_read) in_queue; /* the rest is private */
    struct disk_reader *reader;
    char *buffer;
    uint32_t buffer_size;
    ssize_t result;
};

STAILQ_HEAD(disk_read_queue, disk_read);

/* What the readers of one log share. Set the first four members, and zero the rest. */
struct disk_read_pool {
    struct disk_log *log;
    unsigned wanted_threads;
    bool no_io_uring;
    uint32_t flight_bytes; /* a reader starts no more reads while so many bytes are under way */

    _Atomic int64_t unfinished; /* reads of all readers */
    pthread_mutex_t lock;       /* guards the rest, and each reader's list of finished reads */
    pthread_cond_t work;
    struct disk_read_queue queue;
    pthread_t *threads; /* started when the first reader needs them */
    unsigned thread_count;
    bool stopping;
};

void disk_read_pool_init(struct disk_read_pool *pool);
/* After its readers. */
void disk_read_pool_destroy(struct disk_read_pool *pool);

/* `event_fd` is an eventfd, which is signalled when threads have finished reads. Returns NULL, with
 * errno set, on failure. */
struct disk_reader *disk_reader_create(struct disk_read_pool *pool, int event_fd);
/* No read may be unfinished. */
void disk_reader_destroy(struct disk_reader *reader);
/* A descriptor that is readable while io_uring has finished reads, or -1 without io_uring. */
int disk_reader_ring_fd(const struct disk_reader *reader);

/* Reads wait in a queue until disk_reader_run(), so that they go out together. */
void disk_reader_add(struct disk_reader *reader, struct disk_read *read);
/* Starts waiting reads, and moves those that have finished to `finished`. The caller has yet to use
 * `backlog` bytes of earlier reads; those count as under way, so that buffers cannot pile up.
 * Reads of more than `largest` bytes are postponed, and the others pass them. */
void disk_reader_run(struct disk_reader *reader, size_t backlog, uint32_t largest,
                     struct disk_read_queue *finished);
bool disk_reader_is_idle(const struct disk_reader *reader);

/* Reads on this thread, and waits for the disk. */
void disk_read_now(struct disk_log *log, struct disk_read *read);
/* Frees the bytes of a finished read. Any thread may call it. */
void disk_read_free(struct disk_log *log, struct disk_read *read);
/* Why a finished read has no intact record, in words. */
const char *disk_read_fault(const struct disk_read *read);
