/* A log of records on a volume. It has no index: whoever appends a record keeps its position and
 * size, and releases it in the end. Any thread may make any call, and none waits for the disk
 * unless it says so.
 *
 * An append goes to a write buffer in memory, and can be read from there at once. The log's thread
 * writes the buffers that are full. The log never refuses an append because the disk is slow: it
 * reports *pressure*, and its user must then hold back whoever causes the appends.
 *
 * Room comes back a segment at a time. One thread, the cleaner, asks which segment to empty,
 * appends anew or releases each record in it, and frees it. */
#pragma once

#include <pthread.h>
#include <sys/queue.h>

#include "base/budget.h"
#include "base/clock.h"
#include "base/wakeup.h"
#include "store/faults.h"
#include "store/segments.h"

enum {
    DISK_LOG_POSITION_BITS = 34, /* are enough for a position, shifted right by `unit_shift` */
    DISK_LOG_HOURS = 24,
};

/* Records that are likely to be released at different times go to different segments. */
enum disk_stream_id {
    DISK_STREAM_USUAL,
    DISK_STREAM_SHORT_LIVED,
    DISK_STREAM_CLEANER,
    DISK_LOG_STREAMS
};

enum disk_pressure {
    DISK_PRESSURE_NONE,
    DISK_PRESSURE_SOME, /* the write buffers are full */
    DISK_PRESSURE_HIGH, /* they take a 16th of the budget beyond that, or the cleaner is behind */
    DISK_PRESSURE_EXTREME, /* they take an 8th */
};

struct disk_log_config {
    const struct volume_path *paths;
    unsigned path_count;
    uint32_t largest_record; /* the log lowers it if the files are small */
    struct faults faults;
    size_t other_bytes;    /* that the log's user keeps for it; they are charged with the buffers */
    struct budget *budget; /* is charged all buffers; their size goes by its limit */
    const struct clock *clock;
    struct wakeup *cleaner; /* is signalled when there may be a segment to empty */
};

/* Something that sleeps on an eventfd until the log has made progress. */
struct disk_listener {
    LIST_ENTRY(disk_listener) in_log;
    int fd;
    bool armed;
};

struct write_buffer;

struct disk_log {
    struct disk_log_config config;
    struct volume volume;
    uint64_t salt;       /* of the records' checksums */
    unsigned unit_shift; /* records start at multiples of 2 to this power */
    uint32_t buffer_size;
    int64_t allowance; /* is always charged; buffers beyond it are charged while they exist */
    _Atomic enum disk_pressure pressure;
    _Atomic uint64_t day_bytes; /* written in the last 24 hours, or about to be */

    _Alignas(CACHE_LINE) _Atomic int64_t buffer_bytes;
    _Atomic int64_t complained_at;
    _Atomic uint64_t bytes_written;
    _Atomic uint64_t write_errors;

    _Alignas(CACHE_LINE) pthread_mutex_t lock; /* guards the rest; no lock is taken under it */
    pthread_cond_t work;                       /* for the log's thread */
    pthread_cond_t progress;                   /* a buffer has been written */
    struct segments segments;
    struct disk_stream {
        uint32_t segment;
        struct write_buffer *buffer; /* that takes the appends, or NULL */
    } streams[DISK_LOG_STREAMS];
    TAILQ_HEAD(, write_buffer) unwritten; /* by serial number */
    TAILQ_HEAD(, write_buffer) spare;
    unsigned spare_count;
    uint64_t unwritten_bytes;
    uint64_t next_serial;
    uint64_t wanted_serial; /* the buffers below it are to be written even if they are not full */
    uint64_t hour_bytes[DISK_LOG_HOURS];
    int64_t hour;
    LIST_HEAD(, disk_listener) listeners;
    pthread_t thread;
    bool stopping;
};

/* On failure it appends the cause to `error`, and there is nothing to close. */
bool disk_log_open(struct disk_log *log, const struct disk_log_config *config,
                   struct buffer *error);
void disk_log_close(struct disk_log *log);

static inline uint32_t disk_log_padded(const struct disk_log *log, uint32_t size)
{
    return (((size - 1) >> log->unit_shift) + 1) << log->unit_shift;
}

struct disk_append {
    uint64_t position;
    char *bytes;
    struct write_buffer *buffer;
    bool later; /* after a failure: the log is only behind, so there will be room again */
};

/* The seed of the checksum of the record at this position, which must not have been released. */
uint64_t disk_log_seed(const struct disk_log *log, uint64_t position);

/* Makes room for a record. Returns false if no segment is free, or memory has run out. The last
 * free segment is kept for the cleaner, which could not go on without one. */
bool disk_log_begin_append(struct disk_log *log, enum disk_stream_id stream, uint32_t size,
                           struct disk_append *append);
/* Call it once the bytes are filled in, and the position is where the cleaner would find it. */
void disk_log_end_append(struct disk_log *log, const struct disk_append *append);
/* A record that is held once more has to be released once more. */
void disk_log_hold(struct disk_log *log, uint64_t position, uint32_t size);
void disk_log_release(struct disk_log *log, uint64_t position, uint32_t size);

/* Copies a record if it is still in a write buffer. If not, it is on the disk, or it has been
 * released since `seed` was taken. */
bool disk_log_read_unwritten(struct disk_log *log, uint64_t position, uint32_t size, uint64_t seed,
                             char *out);

/* Has all appends so far written as soon as possible. Returns a ticket for disk_log_is_written(),
 * which is also true once the writes have failed. */
uint64_t disk_log_flush(struct disk_log *log);
bool disk_log_is_written(struct disk_log *log, uint64_t ticket);
/* Does that, and waits for the disk. */
void disk_log_write_all(struct disk_log *log);

void disk_log_add_listener(struct disk_log *log, struct disk_listener *listener);
void disk_log_remove_listener(struct disk_log *log, struct disk_listener *listener);
/* The listener is signalled once, when a buffer has been written or a segment freed. Look at what
 * you wait for after this call, or that may have happened just before. */
void disk_log_arm_listener(struct disk_log *log, struct disk_listener *listener);

/* For the cleaner. */
struct segment_choice disk_log_begin_cleaning(struct disk_log *log);
bool disk_log_segment_is_empty(const struct disk_log *log, uint32_t segment);
void disk_log_end_cleaning(struct disk_log *log, uint32_t segment);
/* For background work: waits until the write buffers are not full. */
void disk_log_await_room(struct disk_log *log);

struct disk_log_usage {
    uint64_t records, bytes; /* that are held */
    uint64_t garbage_bytes;  /* the rest of the segments that are full */
    uint64_t opened_segments;
    uint32_t free_segments;
    uint32_t unwritten_buffers;
    double backlog; /* there is pressure from 1 on */
};

struct disk_log_usage disk_log_read_usage(struct disk_log *log);

/* Memory for direct I/O, which counts against the budget. NULL if there is none. */
char *disk_log_allocate(struct disk_log *log, size_t size, size_t alignment);
void disk_log_deallocate(struct disk_log *log, char *bytes, size_t size);
/* Counts other memory among the buffers; a negative number takes it off again. */
void disk_log_count_buffer(struct disk_log *log, int64_t more);
/* What the budget is charged now, and the part of that which goes when the buffers do. */
int64_t disk_log_charge(const struct disk_log *log);
int64_t disk_log_excess(const struct disk_log *log);

/* Logs a fault of the disk, but at most one a second. */
void disk_log_complain(struct disk_log *log, uint64_t position, const char *what, const char *why);
