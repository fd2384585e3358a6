#include "store/disk_reader.h"

#include <assert.h>
#include <errno.h>
#include <liburing.h>
#include <stdalign.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>

#include "base/log.h"
#include "base/thread.h"

enum {
    FLIGHT_READS_MAX = 128, /* of one reader */
};

struct disk_reader {
    struct disk_read_pool *pool;
    struct disk_read_queue waiting;
    struct disk_read_queue postponed; /* older than those, and larger than `largest` */
    uint32_t largest;
    struct disk_read_queue finished; /* by the pool's threads, under its lock */
    unsigned flight_reads;
    uint64_t flight_bytes;
    int event_fd;
    bool has_ring;
    struct io_uring ring;
};

/* A read is widened to the blocks that direct I/O can transfer. This is what it gains in front. */
static uint32_t lead_of(const struct disk_log *log, const struct disk_read *read)
{
    return read->position & (log->volume.read_alignment - 1);
}

/* Returns false if the read has already finished. */
static bool prepare(struct disk_log *log, struct disk_read *read)
{
    uint32_t alignment = log->volume.read_alignment, lead = lead_of(log, read);
    read->buffer_size = (lead + read->size + alignment - 1) & -alignment;
    read->buffer = disk_log_allocate(log, read->buffer_size, alignment);
    read->error = read->buffer ? 0 : ENOMEM;
    read->bytes = read->buffer ? read->buffer + lead : NULL;
    return read->buffer && !disk_log_read_unwritten(log, read->position, read->size, read->seed,
                                                    read->buffer + lead);
}

static struct volume_place place_of(const struct disk_log *log, const struct disk_read *read)
{
    return volume_locate(&log->volume, read->position - lead_of(log, read));
}

static void transfer(const struct disk_log *log, struct disk_read *read)
{
    struct volume_place place = place_of(log, read);
    size_t length = faults_read_at(&log->config.faults, place.file->file.fd, read->buffer,
                                   read->buffer_size, place.offset);
    read->result = !length && errno ? -errno : (ssize_t)length;
}

static void take_result(const struct disk_log *log, struct disk_read *read)
{
    if (read->result >= (ssize_t)lead_of(log, read) + read->size)
        return;
    read->error = read->result < 0 ? -read->result : ENODATA;
    read->bytes = NULL;
}

void disk_read_now(struct disk_log *log, struct disk_read *read)
{
    if (prepare(log, read)) {
        transfer(log, read);
        take_result(log, read);
    }
}

void disk_read_free(struct disk_log *log, struct disk_read *read)
{
    disk_log_deallocate(log, read->buffer, read->buffer_size);
    read->bytes = read->buffer = NULL;
}

const char *disk_read_fault(const struct disk_read *read)
{
    if (read->error == ENODATA)
        return "the file has been cut short";
    return read->error ? strerror(read->error) : "bad checksum";
}

static void *run_thread(void *argument)
{
    struct disk_read_pool *pool = argument;
    pthread_mutex_lock(&pool->lock);
    while (!pool->stopping) {
        struct disk_read *read = STAILQ_FIRST(&pool->queue);
        if (!read) {
            pthread_cond_wait(&pool->work, &pool->lock);
            continue;
        }
        STAILQ_REMOVE_HEAD(&pool->queue, in_queue);
        pthread_mutex_unlock(&pool->lock);
        transfer(pool->log, read);
        pthread_mutex_lock(&pool->lock);
        /* Under the lock, because the reader may be destroyed as soon as it has this read. */
        if (STAILQ_EMPTY(&read->reader->finished))
            eventfd_write(read->reader->event_fd, 1);
        STAILQ_INSERT_TAIL(&read->reader->finished, read, in_queue);
    }
    pthread_mutex_unlock(&pool->lock);
    return NULL;
}

static bool start_threads(struct disk_read_pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    if (!pool->threads)
        pool->threads = calloc(pool->wanted_threads, sizeof *pool->threads);
    while (pool->threads && pool->thread_count < pool->wanted_threads &&
           thread_start(&pool->threads[pool->thread_count], "nbq-disk-read", run_thread, pool))
        pool->thread_count++;
    bool any = pool->thread_count;
    pthread_mutex_unlock(&pool->lock);
    return any;
}

void disk_read_pool_init(struct disk_read_pool *pool)
{
    assert(pool->wanted_threads && pool->flight_bytes);
    pthread_mutex_init(&pool->lock, NULL);
    pthread_cond_init(&pool->work, NULL);
    STAILQ_INIT(&pool->queue);
}

void disk_read_pool_destroy(struct disk_read_pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    pool->stopping = true;
    pthread_cond_broadcast(&pool->work);
    pthread_mutex_unlock(&pool->lock);
    for (unsigned at = 0; at < pool->thread_count; at++)
        pthread_join(pool->threads[at], NULL);
    free(pool->threads);
}

/* A sandbox may allow a ring and forbid its use, so only a real read is proof. */
static bool open_ring(struct disk_reader *reader)
{
    alignas(VOLUME_BLOCK) char header[VOLUME_BLOCK];
    if (io_uring_queue_init(FLIGHT_READS_MAX, &reader->ring, 0))
        return false;
    io_uring_prep_read(io_uring_get_sqe(&reader->ring), reader->pool->log->volume.files[0].file.fd,
                       header, sizeof header, 0);
    /* This feature dates the kernel to 5.12 or later, which finishes a short read by itself. */
    bool works =
        reader->ring.features & IORING_FEAT_NATIVE_WORKERS && io_uring_submit(&reader->ring) == 1;
    if (works) {
        struct io_uring_cqe *completion;
        while (io_uring_wait_cqe(&reader->ring, &completion))
            continue;
        works = completion->res == sizeof header;
        io_uring_cqe_seen(&reader->ring, completion);
    }
    if (!works)
        io_uring_queue_exit(&reader->ring);
    return works;
}

struct disk_reader *disk_reader_create(struct disk_read_pool *pool, int event_fd)
{
    struct disk_reader *reader = calloc(1, sizeof *reader);
    if (!reader)
        return NULL;
    reader->pool = pool;
    reader->event_fd = event_fd;
    STAILQ_INIT(&reader->waiting);
    STAILQ_INIT(&reader->postponed);
    STAILQ_INIT(&reader->finished);
    reader->has_ring =
        !pool->no_io_uring && !faults_are_on(&pool->log->config.faults) && open_ring(reader);
    if (reader->has_ring || start_threads(pool))
        return reader;
    free(reader);
    return NULL;
}

void disk_reader_destroy(struct disk_reader *reader)
{
    assert(disk_reader_is_idle(reader));
    if (reader->has_ring)
        io_uring_queue_exit(&reader->ring);
    free(reader);
}

int disk_reader_ring_fd(const struct disk_reader *reader)
{
    return reader->has_ring ? reader->ring.ring_fd : -1;
}

bool disk_reader_is_idle(const struct disk_reader *reader)
{
    return !reader->flight_reads && STAILQ_EMPTY(&reader->waiting) &&
           STAILQ_EMPTY(&reader->postponed);
}

void disk_reader_add(struct disk_reader *reader, struct disk_read *read)
{
    read->reader = reader;
    STAILQ_INSERT_TAIL(&reader->waiting, read, in_queue);
    atomic_fetch_add_explicit(&reader->pool->unfinished, 1, memory_order_relaxed);
}

static void finish(struct disk_reader *reader, struct disk_read *read,
                   struct disk_read_queue *finished)
{
    STAILQ_INSERT_TAIL(finished, read, in_queue);
    atomic_fetch_sub_explicit(&reader->pool->unfinished, 1, memory_order_relaxed);
}

static void collect(struct disk_reader *reader, struct disk_read_queue *finished)
{
    struct disk_read_pool *pool = reader->pool;
    struct disk_read_queue landed = STAILQ_HEAD_INITIALIZER(landed);
    if (reader->has_ring) {
        for (struct io_uring_cqe *completion; !io_uring_peek_cqe(&reader->ring, &completion);) {
            struct disk_read *read = io_uring_cqe_get_data(completion);
            read->result = completion->res;
            io_uring_cqe_seen(&reader->ring, completion);
            STAILQ_INSERT_TAIL(&landed, read, in_queue);
        }
    } else {
        pthread_mutex_lock(&pool->lock);
        STAILQ_CONCAT(&landed, &reader->finished);
        pthread_mutex_unlock(&pool->lock);
    }
    for (struct disk_read *read; (read = STAILQ_FIRST(&landed));) {
        STAILQ_REMOVE_HEAD(&landed, in_queue);
        reader->flight_reads--;
        reader->flight_bytes -= read->buffer_size;
        take_result(pool->log, read);
        finish(reader, read, finished);
    }
}

static void launch(struct disk_reader *reader, struct disk_read *read)
{
    struct disk_read_pool *pool = reader->pool;
    reader->flight_reads++;
    reader->flight_bytes += read->buffer_size;
    if (reader->has_ring) {
        struct volume_place place = place_of(pool->log, read);
        struct io_uring_sqe *submission = io_uring_get_sqe(&reader->ring);
        io_uring_prep_read(submission, place.file->file.fd, read->buffer, read->buffer_size,
                           place.offset);
        io_uring_sqe_set_data(submission, read);
    } else {
        pthread_mutex_lock(&pool->lock);
        STAILQ_INSERT_TAIL(&pool->queue, read, in_queue);
        pthread_mutex_unlock(&pool->lock);
        pthread_cond_signal(&pool->work);
    }
}

void disk_reader_run(struct disk_reader *reader, size_t backlog, uint32_t largest,
                     struct disk_read_queue *finished)
{
    if (largest > reader->largest) {
        STAILQ_CONCAT(&reader->postponed, &reader->waiting);
        STAILQ_CONCAT(&reader->waiting, &reader->postponed);
    }
    reader->largest = largest;
    uint64_t before = reader->flight_bytes;
    if (reader->flight_reads)
        collect(reader, finished);
    backlog += before - reader->flight_bytes;
    struct disk_read *read;
    while ((read = STAILQ_FIRST(&reader->waiting)) && reader->flight_reads < FLIGHT_READS_MAX &&
           reader->flight_bytes + backlog < reader->pool->flight_bytes) {
        STAILQ_REMOVE_HEAD(&reader->waiting, in_queue);
        if (read->size > largest) {
            STAILQ_INSERT_TAIL(&reader->postponed, read, in_queue);
        } else if (prepare(reader->pool->log, read)) {
            launch(reader, read);
        } else {
            finish(reader, read, finished);
            backlog += read->buffer_size;
        }
    }
    /* With nothing under way, nothing else would make the caller come back for the rest. */
    if (!STAILQ_EMPTY(&reader->waiting) && !reader->flight_reads)
        eventfd_write(reader->event_fd, 1);
    if (!reader->has_ring || !io_uring_sq_ready(&reader->ring))
        return;
    io_uring_submit(&reader->ring);
    /* What the kernel had no memory for stays in the ring, and the next run submits it. */
    if (io_uring_sq_ready(&reader->ring))
        eventfd_write(reader->event_fd, 1);
}
