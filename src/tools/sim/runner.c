#include "tools/sim/runner.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tools/sim/scratch.h"
#include "tools/workload/progress.h"

enum {
    THREADS_MAX = 256,
    PROGRESS_UNITS = 1 << 20, /* for each run */
};

#define MEMORY_BUDGET (UINT64_C(2) << 30) /* for all models at once, unless one alone is larger */

/* Threads take runs from the front, as many at a time as one reading of the trace may serve. */
struct work {
    const struct runner *runner;
    const struct model_type *type;
    struct run *runs;
    size_t count;
    size_t runs_a_reading;
    uint64_t bytes_a_reading;

    pthread_mutex_t lock; /* guards `next` and `fault` */
    size_t next;
    struct fault *fault;
    _Atomic bool failed;
    _Atomic int64_t progress; /* negative for a pipe */
    _Atomic uint64_t played;
};

static bool is_pipe(const struct runner *runner)
{
    struct stat status;
    return runner->fd >= 0 && fstat(runner->fd, &status) == 0 && !S_ISREG(status.st_mode) &&
           !S_ISDIR(status.st_mode);
}

static bool copy(int from, FILE *to)
{
    char block[64 << 10];
    uint64_t copied = 0;
    for (ssize_t got; (got = read(from, block, sizeof block)) != 0; copied += (size_t)got) {
        if (got < 0 || fwrite(block, 1, (size_t)got, to) != (size_t)got)
            return false;
        if ((copied + (size_t)got) / MEGABYTE != copied / MEGABYTE)
            progress_show(-1, "reading: %" PRIu64 " MB", copied / MEGABYTE + 1);
    }
    return fflush(to) == 0;
}

bool runner_keep_input(struct runner *runner, struct fault *fault)
{
    if (!is_pipe(runner))
        return true;
    int fd = scratch_open(fault);
    FILE *file = fd >= 0 ? fdopen(fd, "w") : NULL;
    bool kept =
        file && copy(runner->fd, file) && lseek(fd, 0, SEEK_SET) == 0 && dup2(fd, runner->fd) >= 0;
    if (!kept)
        fault_record(
            fault,
            "it must be read more than once, and cannot be copied: %s; set TMPDIR, or name a file",
            strerror(errno));
    if (file)
        fclose(file);
    else if (fd >= 0)
        close(fd);
    progress_clear();
    return kept;
}

static void play_feed(struct work *work, struct feed *feed, void **models, size_t count,
                      struct fault *fault)
{
    int64_t reported = 0;
    const struct event *events;
    for (size_t length; !load_relaxed(&work->failed) && !fault_is_set(fault) &&
                        (length = feed_next(feed, &events));) {
        for (size_t at = 0; at < count && work->type->play(models[at], events, length, fault);)
            at++;
        int64_t progress = (int64_t)(feed_progress(feed) * PROGRESS_UNITS) * (int64_t)count;
        work->progress += progress - reported;
        work->played += length * count;
        reported = progress;
    }
}

static void read_once(struct work *work, size_t first, size_t count, struct fault *fault)
{
    const struct runner *runner = work->runner;
    struct feed *feed =
        feed_open(runner->settings, runner->fd, runner->read_before || first, fault);
    void **models = feed ? (void **)calloc(count, sizeof *models) : NULL;
    size_t made = 0;
    while (models && made < count &&
           (models[made] = work->type->create(runner->settings, &work->runs[first + made])))
        made++;
    if (made == count)
        play_feed(work, feed, models, count, fault);
    else
        fault_record(fault, "cannot make a cache of size %" PRIu64 ": %s",
                     work->runs[first + made].size, strerror(errno));
    while (made)
        work->type->destroy(models[--made]);
    free((void *)models);
    feed_close(feed);
}

static size_t take_runs(struct work *work)
{
    assert(work->next < work->count);
    size_t count = 1;
    uint64_t bytes = work->type->footprint(&work->runs[work->next++]);
    for (; work->next < work->count && count < work->runs_a_reading; count++) {
        bytes += work->type->footprint(&work->runs[work->next]);
        if (bytes > work->bytes_a_reading)
            break;
        work->next++;
    }
    return count;
}

static void *work_on(void *context)
{
    struct work *work = context;
    pthread_mutex_lock(&work->lock);
    while (work->next < work->count && !work->failed) {
        size_t first = work->next, count = take_runs(work);
        pthread_mutex_unlock(&work->lock);
        struct fault fault = {0};
        read_once(work, first, count, &fault);
        pthread_mutex_lock(&work->lock);
        if (fault_is_set(&fault)) {
            fault_record(work->fault, "%s", fault.text);
            work->failed = true;
        }
    }
    pthread_mutex_unlock(&work->lock);
    return NULL;
}

static void redraw(void *context)
{
    struct work *work = context;
    progress_show((double)work->progress / PROGRESS_UNITS / (double)work->count,
                  "%.1f million requests %s", (double)work->played / 1e6,
                  work->runs->policy ? "simulated" : "read");
}

static size_t count_threads(const struct settings *settings)
{
    cpu_set_t cores;
    if (settings->jobs)
        return settings->jobs;
    if (sched_getaffinity(0, sizeof cores, &cores) != 0)
        return 1;
    return MIN_OF((size_t)CPU_COUNT(&cores), THREADS_MAX);
}

bool runner_play(struct runner *runner, const struct model_type *type, struct run *runs,
                 size_t count, struct fault *fault)
{
    uint64_t total = 0, largest = 1;
    for (size_t at = 0; at < count; at++) {
        total += type->footprint(&runs[at]);
        largest = MAX_OF(largest, type->footprint(&runs[at]));
    }
    if (count > 1 && total > MEMORY_BUDGET && !runner_keep_input(runner, fault))
        return false;
    size_t wanted = MIN_OF(MIN_OF(count, count_threads(runner->settings)), MEMORY_BUDGET / largest);
    if (!wanted || is_pipe(runner))
        wanted = 1;

    struct work work = {
        .runner = runner,
        .type = type,
        .runs = runs,
        .count = count,
        .runs_a_reading = (count + wanted - 1) / wanted,
        .bytes_a_reading = MEMORY_BUDGET / wanted,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .fault = fault,
    };
    pthread_t threads[THREADS_MAX];
    size_t started = 0;
    while (started < wanted && pthread_create(&threads[started], NULL, work_on, &work) == 0)
        started++;
    if (!started)
        work_on(&work);
    while (started)
        progress_join(threads[--started], redraw, &work);
    progress_clear();
    runner->read_before = true;
    return !work.failed;
}
