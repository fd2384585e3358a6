#include "store/disk_log.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>

#include "base/failure.h"
#include "base/log.h"
#include "base/random.h"
#include "base/thread.h"

/* A buffer that is not full is written when it is so old. */
#define LINGER_NANOS (NANOS_PER_SECOND / 4)

enum {
    UNIT_SHIFT_MIN = 3,
    RECORD_DIVISOR = 32, /* no record is larger than this part of the volume */
    /* A write buffer is this part of the memory limit, within these bounds. */
    BUFFER_DIVISOR = 256,
    BUFFER_SIZE_MIN = 32 << 10,
    BUFFER_SIZE_MAX = 2 << 20,
    BACKLOG_BUFFERS = 6,    /* so many wait for the disk before there is pressure */
    ALLOWANCE_BUFFERS = 16, /* what the backlog leaves of this is for reads */
    /* With fewer free segments than the first the cleaner works, and with fewer than the second
     * there is pressure. The open segment has only just been begun then, and takes the appends that
     * are already under way. */
    FREE_SEGMENTS_WANTED = 3,
    FREE_SEGMENTS_NEEDED = 2,
};

/* A run of whole records that is written with one call. */
struct write_buffer {
    TAILQ_ENTRY(write_buffer) in_list;
    char *bytes;
    uint64_t position;
    uint64_t serial;
    int64_t opened_at;
    uint32_t capacity;
    uint32_t length;
    unsigned users; /* that are copying into or out of it, without the lock */
    bool closed;    /* it takes no more records */
    bool written;
};

static int64_t excess(const struct disk_log *log, int64_t buffer_bytes)
{
    return MAX_OF(buffer_bytes - log->allowance, 0);
}

void disk_log_count_buffer(struct disk_log *log, int64_t more)
{
    int64_t before = atomic_fetch_add_explicit(&log->buffer_bytes, more, memory_order_relaxed);
    int64_t charge = excess(log, before + more) - excess(log, before);
    if (charge)
        budget_charge(log->config.budget, charge);
}

char *disk_log_allocate(struct disk_log *log, size_t size, size_t alignment)
{
    assert(size % alignment == 0);
    char *bytes = aligned_alloc(alignment, size);
    if (bytes)
        disk_log_count_buffer(log, size);
    return bytes;
}

void disk_log_deallocate(struct disk_log *log, char *bytes, size_t size)
{
    if (bytes)
        disk_log_count_buffer(log, -(int64_t)size);
    free(bytes);
}

int64_t disk_log_excess(const struct disk_log *log)
{
    return excess(log, load_relaxed(&log->buffer_bytes));
}

int64_t disk_log_charge(const struct disk_log *log)
{
    return log->config.other_bytes + log->allowance + disk_log_excess(log);
}

void disk_log_complain(struct disk_log *log, uint64_t position, const char *what, const char *why)
{
    int64_t second = clock_precise() / NANOS_PER_SECOND;
    if (atomic_exchange_explicit(&log->complained_at, second, memory_order_relaxed) == second)
        return;
    struct volume_place place = volume_locate(&log->volume, position);
    log_line(LOG_ALWAYS, "ext_path %s: %s at byte %" PRIu64 ": %s", place.file->file.path, what,
             place.offset, why);
}

static struct segment *segment_at(const struct disk_log *log, uint64_t position)
{
    return &log->segments.each[position / log->volume.segment_size];
}

uint64_t disk_log_seed(const struct disk_log *log, uint64_t position)
{
    uint64_t state = log->salt + load_relaxed(&segment_at(log, position)->version);
    return random_next(&state) + position;
}

static uint32_t whole_blocks(uint32_t size)
{
    return (size + VOLUME_BLOCK - 1) / VOLUME_BLOCK * VOLUME_BLOCK;
}

/* The static functions from here on need the lock. */

static bool is_backed_up(const struct disk_log *log)
{
    return log->unwritten_bytes >= (uint64_t)BACKLOG_BUFFERS * log->buffer_size;
}

/* Without a full segment the cleaner can do nothing, so waiting for it would never end. */
static void update_pressure(struct disk_log *log)
{
    const struct segments *segments = &log->segments;
    uint64_t backlog = (uint64_t)BACKLOG_BUFFERS * log->buffer_size;
    uint64_t step = load_relaxed(&log->config.budget->limit) / 16;
    enum disk_pressure pressure = DISK_PRESSURE_NONE;
    if (is_backed_up(log))
        pressure += MIN_OF(1 + (log->unwritten_bytes - backlog) / step, DISK_PRESSURE_EXTREME);
    if (segments->free_count < FREE_SEGMENTS_NEEDED && segments->full_count)
        pressure = MAX_OF(pressure, DISK_PRESSURE_HIGH);
    if (pressure != load_relaxed(&log->pressure))
        store_relaxed(&log->pressure, pressure);
}

static void announce_progress(struct disk_log *log)
{
    update_pressure(log);
    pthread_cond_broadcast(&log->progress);
    struct disk_listener *listener;
    LIST_FOREACH(listener, &log->listeners, in_log)
    {
        if (listener->armed)
            eventfd_write(listener->fd, 1);
        listener->armed = false;
    }
}

static void count_day_bytes(struct disk_log *log, uint64_t more)
{
    int64_t hour = clock_elapsed(log->config.clock) / (3600 * NANOS_PER_SECOND);
    for (; log->hour < hour; log->hour++) {
        add_relaxed(&log->day_bytes, -log->hour_bytes[DISK_LOG_HOURS - 1]);
        memmove(log->hour_bytes + 1, log->hour_bytes, sizeof log->hour_bytes - sizeof(uint64_t));
        log->hour_bytes[0] = 0;
    }
    log->hour_bytes[0] += more;
    add_relaxed(&log->day_bytes, more);
}

static void destroy_buffer(struct disk_log *log, struct write_buffer *buffer)
{
    disk_log_deallocate(log, buffer->bytes, buffer->capacity);
    free(buffer);
}

static void recycle_buffer(struct disk_log *log, struct write_buffer *buffer)
{
    if (buffer->capacity == log->buffer_size && log->spare_count < BACKLOG_BUFFERS) {
        TAILQ_INSERT_HEAD(&log->spare, buffer, in_list);
        log->spare_count++;
    } else {
        destroy_buffer(log, buffer);
    }
}

static void leave_buffer(struct disk_log *log, struct write_buffer *buffer)
{
    if (--buffer->users)
        return;
    if (buffer->written)
        recycle_buffer(log, buffer);
    else if (buffer->closed)
        pthread_cond_signal(&log->work);
}

static void close_buffer(struct disk_log *log, struct disk_stream *stream, bool full)
{
    struct write_buffer *buffer = stream->buffer;
    if (!buffer)
        return;
    uint32_t padding = whole_blocks(buffer->length) - buffer->length;
    memset(buffer->bytes + buffer->length, 0, padding);
    buffer->length += padding;
    buffer->closed = true;
    log->segments.each[stream->segment].end += padding;
    log->segments.each[stream->segment].slack += full ? padding : 0;
    log->unwritten_bytes += buffer->capacity;
    count_day_bytes(log, padding);
    stream->buffer = NULL;
    pthread_cond_signal(&log->work);
}

static void close_segment(struct disk_log *log, struct disk_stream *stream)
{
    close_buffer(log, stream, true);
    if (stream->segment != SEGMENT_NONE)
        segments_close(&log->segments, stream->segment);
    stream->segment = SEGMENT_NONE;
}

static bool open_buffer(struct disk_log *log, struct disk_stream *stream, uint32_t size)
{
    uint32_t capacity = MAX_OF(whole_blocks(size), log->buffer_size);
    struct write_buffer *buffer = capacity == log->buffer_size ? TAILQ_FIRST(&log->spare) : NULL;
    if (buffer) {
        TAILQ_REMOVE(&log->spare, buffer, in_list);
        log->spare_count--;
    } else if (!(buffer = malloc(sizeof *buffer)) ||
               !(buffer->bytes = disk_log_allocate(log, capacity, VOLUME_BLOCK))) {
        free(buffer);
        return false;
    }
    struct segment *segment = &log->segments.each[stream->segment];
    *buffer = (struct write_buffer){
        .bytes = buffer->bytes,
        .position = (uint64_t)stream->segment * log->volume.segment_size + segment->end,
        .serial = log->next_serial++,
        .opened_at = clock_precise(),
        .capacity = capacity};
    TAILQ_INSERT_TAIL(&log->unwritten, buffer, in_list);
    add_relaxed(&segment->unwritten, 1);
    stream->buffer = buffer;
    return true;
}

static bool segment_has_room(const struct disk_log *log, const struct disk_stream *stream,
                             uint32_t size)
{
    return stream->segment != SEGMENT_NONE &&
           size <= log->volume.segment_size - log->segments.each[stream->segment].end;
}

static bool make_room(struct disk_log *log, enum disk_stream_id number, uint32_t size)
{
    struct disk_stream *stream = &log->streams[number];
    if (stream->buffer && size > stream->buffer->capacity - stream->buffer->length)
        close_buffer(log, stream, true);
    if (!segment_has_room(log, stream, size)) {
        if (log->segments.free_count < (number == DISK_STREAM_CLEANER ? 1 : FREE_SEGMENTS_NEEDED))
            return false;
        close_segment(log, stream);
        stream->segment = segments_open(&log->segments, number, clock_elapsed(log->config.clock));
    }
    return stream->buffer || open_buffer(log, stream, size);
}

bool disk_log_begin_append(struct disk_log *log, enum disk_stream_id stream, uint32_t size,
                           struct disk_append *append)
{
    assert(stream < DISK_LOG_STREAMS && size && size <= log->config.largest_record);
    uint32_t padded = disk_log_padded(log, size);
    pthread_mutex_lock(&log->lock);
    bool found = make_room(log, stream, padded);
    if (found) {
        struct write_buffer *buffer = log->streams[stream].buffer;
        *append = (struct disk_append){.position = buffer->position + buffer->length,
                                       .bytes = buffer->bytes + buffer->length,
                                       .buffer = buffer};
        memset(append->bytes + size, 0, padded - size);
        buffer->length += padded;
        buffer->users++;
        segment_at(log, append->position)->end += padded;
        disk_log_hold(log, append->position, size);
        count_day_bytes(log, padded);
    }
    update_pressure(log);
    append->later = !found && load_relaxed(&log->pressure) >= DISK_PRESSURE_HIGH;
    bool short_of_room = log->segments.free_count < FREE_SEGMENTS_WANTED;
    pthread_mutex_unlock(&log->lock);
    if (short_of_room)
        wakeup_signal(log->config.cleaner);
    return found;
}

void disk_log_end_append(struct disk_log *log, const struct disk_append *append)
{
    pthread_mutex_lock(&log->lock);
    leave_buffer(log, append->buffer);
    pthread_mutex_unlock(&log->lock);
}

void disk_log_hold(struct disk_log *log, uint64_t position, uint32_t size)
{
    struct segment *segment = segment_at(log, position);
    atomic_fetch_add_explicit(&segment->live_bytes, disk_log_padded(log, size),
                              memory_order_relaxed);
    atomic_fetch_add_explicit(&segment->live_records, 1, memory_order_relaxed);
}

void disk_log_release(struct disk_log *log, uint64_t position, uint32_t size)
{
    struct segment *segment = segment_at(log, position);
    atomic_fetch_sub_explicit(&segment->live_bytes, disk_log_padded(log, size),
                              memory_order_relaxed);
    atomic_fetch_sub_explicit(&segment->live_records, 1, memory_order_relaxed);
}

/* Acquire: pairs with the release in write_out(), so a read of the disk comes after the write. */
bool disk_log_read_unwritten(struct disk_log *log, uint64_t position, uint32_t size, uint64_t seed,
                             char *out)
{
    if (!atomic_load_explicit(&segment_at(log, position)->unwritten, memory_order_acquire))
        return false;
    pthread_mutex_lock(&log->lock);
    struct write_buffer *buffer;
    TAILQ_FOREACH(buffer, &log->unwritten, in_list)
    if (position >= buffer->position && position + size <= buffer->position + buffer->length)
        break;
    /* If the segment has been opened anew, these are another record's bytes, perhaps unfinished. */
    if (seed != disk_log_seed(log, position))
        buffer = NULL;
    if (buffer) {
        buffer->users++;
        pthread_mutex_unlock(&log->lock);
        memcpy(out, buffer->bytes + (position - buffer->position), size);
        pthread_mutex_lock(&log->lock);
        leave_buffer(log, buffer);
    }
    pthread_mutex_unlock(&log->lock);
    return buffer;
}

uint64_t disk_log_flush(struct disk_log *log)
{
    pthread_mutex_lock(&log->lock);
    uint64_t ticket = log->wanted_serial = log->next_serial;
    pthread_cond_signal(&log->work);
    pthread_mutex_unlock(&log->lock);
    return ticket;
}

static bool is_written(const struct disk_log *log, uint64_t ticket)
{
    return TAILQ_EMPTY(&log->unwritten) || TAILQ_FIRST(&log->unwritten)->serial >= ticket;
}

bool disk_log_is_written(struct disk_log *log, uint64_t ticket)
{
    pthread_mutex_lock(&log->lock);
    bool written = is_written(log, ticket);
    pthread_mutex_unlock(&log->lock);
    return written;
}

void disk_log_write_all(struct disk_log *log)
{
    uint64_t ticket = disk_log_flush(log);
    pthread_mutex_lock(&log->lock);
    while (!is_written(log, ticket))
        pthread_cond_wait(&log->progress, &log->lock);
    pthread_mutex_unlock(&log->lock);
}

void disk_log_add_listener(struct disk_log *log, struct disk_listener *listener)
{
    pthread_mutex_lock(&log->lock);
    LIST_INSERT_HEAD(&log->listeners, listener, in_log);
    pthread_mutex_unlock(&log->lock);
}

void disk_log_remove_listener(struct disk_log *log, struct disk_listener *listener)
{
    pthread_mutex_lock(&log->lock);
    LIST_REMOVE(listener, in_log);
    pthread_mutex_unlock(&log->lock);
}

void disk_log_arm_listener(struct disk_log *log, struct disk_listener *listener)
{
    pthread_mutex_lock(&log->lock);
    listener->armed = true;
    pthread_mutex_unlock(&log->lock);
}

struct segment_choice disk_log_begin_cleaning(struct disk_log *log)
{
    pthread_mutex_lock(&log->lock);
    struct segment_choice choice =
        segments_choose(&log->segments, log->segments.free_count < FREE_SEGMENTS_WANTED,
                        clock_elapsed(log->config.clock));
    announce_progress(log); /* segments may have ended their rest */
    pthread_mutex_unlock(&log->lock);
    return choice;
}

bool disk_log_segment_is_empty(const struct disk_log *log, uint32_t segment)
{
    return !load_relaxed(&log->segments.each[segment].live_records);
}

void disk_log_end_cleaning(struct disk_log *log, uint32_t segment)
{
    pthread_mutex_lock(&log->lock);
    segments_free(&log->segments, segment, clock_elapsed(log->config.clock));
    announce_progress(log);
    pthread_mutex_unlock(&log->lock);
}

void disk_log_await_room(struct disk_log *log)
{
    pthread_mutex_lock(&log->lock);
    while (is_backed_up(log))
        pthread_cond_wait(&log->progress, &log->lock);
    pthread_mutex_unlock(&log->lock);
}

struct disk_log_usage disk_log_read_usage(struct disk_log *log)
{
    pthread_mutex_lock(&log->lock);
    struct disk_log_usage usage = {.opened_segments = log->segments.opened,
                                   .free_segments = log->segments.free_count,
                                   .backlog = (double)log->unwritten_bytes / BACKLOG_BUFFERS /
                                              log->buffer_size};
    for (uint32_t id = 0; id < log->volume.segment_count; id++) {
        const struct segment *segment = &log->segments.each[id];
        int64_t live = load_relaxed(&segment->live_bytes);
        usage.records += load_relaxed(&segment->live_records);
        usage.bytes += live;
        if (segment->state == SEGMENT_FULL || segment->state == SEGMENT_CLEANING)
            usage.garbage_bytes += MAX_OF(log->volume.segment_size - live, 0);
    }
    const struct write_buffer *buffer;
    TAILQ_FOREACH(buffer, &log->unwritten, in_list)
    usage.unwritten_buffers++;
    pthread_mutex_unlock(&log->lock);
    return usage;
}

/* The records of a failed write stay where they seem to be, and fail their checks when they are
 * read. The cleaner takes their segment next, and saves the rest of it. */
static void note_failure(struct disk_log *log, const struct write_buffer *buffer, int error)
{
    struct segment *segment = segment_at(log, buffer->position);
    segment->failed = true;
    add_relaxed(&log->write_errors, 1);
    if (segment->state == SEGMENT_OPEN)
        close_segment(log, &log->streams[segment->stream]);
    if (error == ENOSPC || error == EDQUOT || error == EFBIG)
        segments_rest_unallocated(&log->segments,
                                  volume_locate(&log->volume, buffer->position).file,
                                  clock_elapsed(log->config.clock));
}

/* Releases the lock while it writes. */
static void write_out(struct disk_log *log, struct write_buffer *buffer)
{
    buffer->users++;
    pthread_mutex_unlock(&log->lock);
    struct volume_place place = volume_locate(&log->volume, buffer->position);
    bool done = faults_write_at(&log->config.faults, place.file->file.fd, buffer->bytes,
                                buffer->length, place.offset);
    int error = errno;
    if (!done)
        disk_log_complain(log, buffer->position, "cannot write", strerror(error));
    pthread_mutex_lock(&log->lock);

    struct segment *segment = segment_at(log, buffer->position);
    if (done)
        add_relaxed(&log->bytes_written, buffer->length);
    else
        note_failure(log, buffer, error);
    TAILQ_REMOVE(&log->unwritten, buffer, in_list);
    log->unwritten_bytes -= buffer->capacity;
    atomic_fetch_sub_explicit(&segment->unwritten, 1, memory_order_release);
    buffer->written = true;
    leave_buffer(log, buffer);
    announce_progress(log);
    if (segment->failed || log->segments.free_count < FREE_SEGMENTS_WANTED) {
        pthread_mutex_unlock(&log->lock);
        wakeup_signal(log->config.cleaner);
        pthread_mutex_lock(&log->lock);
    }
}

/* A buffer that is not full is closed only when it is the next to be written. Until then it gathers
 * the records of all who wait for it, and they share one write. */
static struct write_buffer *next_to_write(struct disk_log *log)
{
    struct write_buffer *buffer;
    TAILQ_FOREACH(buffer, &log->unwritten, in_list)
    {
        if (!buffer->closed && (buffer->serial < log->wanted_serial ||
                                clock_precise() - buffer->opened_at >= LINGER_NANOS))
            close_buffer(log, &log->streams[segment_at(log, buffer->position)->stream], false);
        if (buffer->closed && !buffer->users)
            break;
    }
    return buffer;
}

static void *run_thread(void *argument)
{
    struct disk_log *log = argument;
    pthread_mutex_lock(&log->lock);
    while (!log->stopping) {
        struct write_buffer *buffer = next_to_write(log);
        if (buffer) {
            write_out(log, buffer);
            continue;
        }
        count_day_bytes(log, 0);
        int64_t until = clock_precise() + LINGER_NANOS / 2;
        struct timespec deadline = {until / NANOS_PER_SECOND, until % NANOS_PER_SECOND};
        pthread_cond_timedwait(&log->work, &log->lock, &deadline);
    }
    pthread_mutex_unlock(&log->lock);
    return NULL;
}

static void init_state(struct disk_log *log)
{
    uint64_t size = load_relaxed(&log->config.budget->limit) / BUFFER_DIVISOR;
    log->buffer_size = whole_blocks(MIN_OF(MAX_OF(size, BUFFER_SIZE_MIN), BUFFER_SIZE_MAX));
    log->allowance = (int64_t)ALLOWANCE_BUFFERS * log->buffer_size;
    log->salt = random_seed();
    uint64_t total = (uint64_t)log->volume.segment_count * log->volume.segment_size;
    for (log->unit_shift = UNIT_SHIFT_MIN; total >> log->unit_shift >> DISK_LOG_POSITION_BITS;)
        log->unit_shift++;
    assert(1U << log->unit_shift <= VOLUME_BLOCK);
    for (unsigned at = 0; at < DISK_LOG_STREAMS; at++)
        log->streams[at].segment = SEGMENT_NONE;
    TAILQ_INIT(&log->unwritten);
    TAILQ_INIT(&log->spare);

    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&log->work, &monotonic);
    pthread_condattr_destroy(&monotonic);
}

bool disk_log_open(struct disk_log *log, const struct disk_log_config *config, struct buffer *error)
{
    *log = (struct disk_log){
        .config = *config, .lock = PTHREAD_MUTEX_INITIALIZER, .progress = PTHREAD_COND_INITIALIZER};
    uint64_t total = volume_total(config->paths, config->path_count);
    log->config.largest_record = MIN_OF(config->largest_record, total / RECORD_DIVISOR);
    if (!volume_open(&log->volume, config->paths, config->path_count, log->config.largest_record,
                     error))
        return false;
    init_state(log);
    if (segments_init(&log->segments, &log->volume) &&
        thread_start(&log->thread, "nbq-disk-write", run_thread, log)) {
        budget_charge(config->budget, disk_log_charge(log));
        return true;
    }
    buffer_printf(error, "%s: %s", config->paths[0].path, strerror(errno));
    segments_destroy(&log->segments);
    volume_close(&log->volume);
    return false;
}

void disk_log_close(struct disk_log *log)
{
    assert(LIST_EMPTY(&log->listeners));
    pthread_mutex_lock(&log->lock);
    log->stopping = true;
    pthread_cond_signal(&log->work);
    pthread_mutex_unlock(&log->lock);
    pthread_join(log->thread, NULL);
    TAILQ_CONCAT(&log->spare, &log->unwritten, in_list);
    for (struct write_buffer *buffer = TAILQ_FIRST(&log->spare), *next; buffer; buffer = next) {
        next = TAILQ_NEXT(buffer, in_list);
        destroy_buffer(log, buffer);
    }
    budget_charge(log->config.budget, -disk_log_charge(log));
    segments_destroy(&log->segments);
    volume_close(&log->volume);
}
