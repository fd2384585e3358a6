#include "daemon/memory_file.h"

#include <inttypes.h>
#include <pthread.h>
#include <systemd/sd-daemon.h>
#include <time.h>

#include "base/failure.h"
#include "base/log.h"
#include "net/placement.h"
#include "restart/save.h"

enum {
    POLLS_A_SECOND = 20,
    SECONDS_BETWEEN_LINES = 5,
    /* systemd waits so long after each sign of progress. A disk that hangs still meets a time-out.
     */
    EXTENSION_SECONDS = 90,
};

/* A load or a save. It runs on a thread of its own, so that the main thread can report on it. */
struct task {
    struct memory_file *memory;
    struct restart_job job;
    const char *verb;
    struct restart_saved saved;
    struct buffer cause;
    bool succeeded;
};

static bool name_the_file(const struct options *options, struct buffer *cause, bool succeeded,
                          struct buffer *error)
{
    if (!succeeded)
        buffer_printf(error, "-e %s: %s", options->memory_file, failure_text(cause));
    buffer_free(cause);
    return succeeded;
}

bool memory_file_check(const struct options *options, struct buffer *error)
{
    struct buffer cause = {0};
    return name_the_file(options, &cause, restart_file_check(options->memory_file, &cause), error);
}

bool memory_file_open(struct memory_file *memory, struct buffer *error)
{
    struct buffer cause = {0};
    bool opened = restart_file_open(&memory->file, memory->options->memory_file, &cause);
    return name_the_file(memory->options, &cause, opened, error);
}

void memory_file_close(struct memory_file *memory)
{
    restart_file_close(&memory->file);
}

static bool has_ended(pthread_t thread)
{
    struct timespec until;
    clock_gettime(CLOCK_REALTIME, &until);
    int64_t nanos = until.tv_nsec + NANOS_PER_SECOND / POLLS_A_SECOND;
    until = (struct timespec){until.tv_sec + nanos / NANOS_PER_SECOND, nanos % NANOS_PER_SECOND};
    return !pthread_timedjoin_np(thread, NULL, &until);
}

static void follow(struct task *task, pthread_t thread)
{
    const struct memory_file *memory = task->memory;
    uint64_t reported = UINT64_MAX;
    for (unsigned polls = 1; !has_ended(thread); polls++) {
        if (memory->poll(memory->context))
            store_relaxed(&task->job.cancelled, true);
        if (polls % POLLS_A_SECOND)
            continue;
        uint64_t done = load_relaxed(&task->job.done), total = load_relaxed(&task->job.total);
        unsigned percent = total ? 100 * done / total : 0;
        if (done != reported)
            sd_notifyf(0, "EXTEND_TIMEOUT_USEC=%d000000\nSTATUS=%s the cache: %u%%",
                       EXTENSION_SECONDS, task->verb, percent);
        reported = done;
        if (polls % (POLLS_A_SECOND * SECONDS_BETWEEN_LINES) == POLLS_A_SECOND)
            log_line(LOG_ALWAYS, "-e %s: %s: %u%%", memory->options->memory_file, task->verb,
                     percent);
    }
    if (reported != UINT64_MAX)
        sd_notify(0, "STATUS=");
}

/* Returns the nanoseconds that it took. */
static int64_t run(struct task *task, void *(*work)(void *task))
{
    int64_t began = clock_precise();
    task->job.cache = task->memory->cache;
    task->job.cores = placement_available_cores();
    task->job.tier = task->memory->tier;
    task->job.now = restart_moment_now;
    pthread_t thread;
    if (pthread_create(&thread, NULL, work, task))
        work(task);
    else
        follow(task, thread);
    return clock_precise() - began;
}

static void *load(void *context)
{
    struct task *task = context;
    struct memory_file *memory = task->memory;
    if (memory->file.content == STORE_READABLE)
        memory->loaded =
            restart_load(&task->job, &memory->file.input, memory->options->memory_file_max_age);
    else if (memory->file.content == STORE_RUINED)
        memory->loaded.bad_blocks = memory->file.input.blocks;
    if (memory->loaded.out_of_memory)
        buffer_append_text(&task->cause, "out of memory for loading it; it is left as it is");
    else if (load_relaxed(&task->job.cancelled))
        task->succeeded = true;
    else
        task->succeeded = memory->in_service = restart_file_empty(&memory->file, &task->cause);
    return NULL;
}

static void log_damage(const struct memory_file *memory)
{
    const char *path = memory->options->memory_file;
    const struct restart_loaded *loaded = &memory->loaded;
    if (loaded->bad_blocks)
        log_line(LOG_ALWAYS, "warning: -e %s: %" PRIu64 " of its %" PRIu64 " blocks are damaged",
                 path, loaded->bad_blocks, memory->file.input.blocks);
    if (loaded->cut_off)
        log_line(LOG_ALWAYS, "warning: -e %s: it is cut off; its save may not have finished", path);
    if (loaded->tier_skipped)
        log_line(LOG_ALWAYS, "-e %s: skipped the state of a disk tier that is not in use now",
                 path);
}

static void log_load(const struct memory_file *memory)
{
    static const char *const reasons[RESTART_FATES] = {
        [RESTART_EXPIRED] = "they have expired",
        [RESTART_FLUSHED] = "a delayed flush_all has come due",
        [RESTART_TOO_OLD] = "the file may be older than -o memory_file_max_age allows",
        [RESTART_UNDATED] = "the clock has stepped back, so their time may be up",
        [RESTART_NO_ROOM] = "they are the coldest, and -m has no room for them",
        [RESTART_TOO_LARGE] = "they are larger than -I allows",
        [RESTART_NO_TIER] = "their values are in a disk tier that does not have them now",
        [RESTART_UNREADABLE] = "their part of the file is damaged or missing",
    };
    const char *path = memory->options->memory_file;
    const struct restart_loaded *loaded = &memory->loaded;
    log_damage(memory);
    if (memory->file.content != STORE_READABLE) {
        log_line(LOG_ALWAYS, "-e %s: %s, so the cache starts empty", path,
                 memory->file.content == STORE_FOREIGN ? "it was memcached's"
                                                       : "it holds no items");
        return;
    }
    log_line(LOG_ALWAYS, "-e %s: loaded %" PRIu64 " items in %.2f s", path,
             loaded->items[RESTART_LOADED], (double)memory->load_nanos / NANOS_PER_SECOND);
    for (unsigned fate = RESTART_LOADED + 1; fate < RESTART_FATES; fate++) {
        if (loaded->items[fate])
            log_line(LOG_ALWAYS, "-e %s: dropped %" PRIu64 " items: %s", path, loaded->items[fate],
                     reasons[fate]);
    }
}

bool memory_file_load(struct memory_file *memory, struct buffer *error)
{
    struct task task = {.memory = memory, .verb = "loading"};
    memory->load_nanos = run(&task, load);
    if (memory->in_service)
        log_load(memory);
    else if (task.succeeded)
        log_line(LOG_ALWAYS, "-e %s: stopped while loading; the file is left as it is",
                 memory->options->memory_file);
    return name_the_file(memory->options, &task.cause, task.succeeded, error);
}

static void *save(void *context)
{
    struct task *task = context;
    struct restart_file *file = &task->memory->file;
    buffer_append_text(&task->cause, "cannot save the cache: ");
    if (!restart_file_reclaim(file, &task->cause))
        return NULL;
    task->saved = restart_save(&task->job, file->store.fd);
    task->succeeded =
        !task->saved.error ||
        FAIL(&task->cause, "%s; the next start loads the %" PRIu64 " MB that were written",
             strerror(task->saved.error), task->saved.bytes >> 20);
    return NULL;
}

bool memory_file_save(struct memory_file *memory, struct buffer *error)
{
    assert(memory->in_service);
    struct task task = {.memory = memory, .verb = "saving"};
    int64_t nanos = run(&task, save);
    if (task.succeeded)
        log_line(LOG_ALWAYS, "-e %s: saved %" PRIu64 " items, %" PRIu64 " MB, in %.2f s",
                 memory->options->memory_file, task.saved.items, task.saved.bytes >> 20,
                 (double)nanos / NANOS_PER_SECOND);
    else if (error->length)
        buffer_append_text(error, "; ");
    return name_the_file(memory->options, &task.cause, task.succeeded, error);
}

void memory_file_collect_stats(void *context, struct sample *sample)
{
    const struct memory_file *memory = context;
    const struct restart_loaded *loaded = &memory->loaded;
    uint64_t dropped = 0;
    for (unsigned fate = RESTART_LOADED + 1; fate < RESTART_FATES; fate++)
        dropped += loaded->items[fate];
    sample_set(sample, STAT_RESTART_LOADED_ITEMS, loaded->items[RESTART_LOADED]);
    sample_set(sample, STAT_RESTART_DROPPED_ITEMS, dropped);
    sample_set(sample, STAT_RESTART_BAD_BLOCKS, loaded->bad_blocks);
    sample_printf(sample, STAT_RESTART_LOAD_SECONDS, "%.3f",
                  (double)memory->load_nanos / NANOS_PER_SECOND);
}
