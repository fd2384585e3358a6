#include "net/loop.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/log.h"
#include "net/balance.h"
#include "net/batch.h"
#include "net/connection.h"
#include "net/drain.h"
#include "net/placement.h"
#include "net/timeouts.h"
#include "net/waiting.h"

/* How often watchers are run, and how often waiting connections look for memory, which another
 * worker may have freed. */
#define POLL_PERIOD (5 * NANOS_PER_MILLI)

static void attach_new_connections(struct worker *worker)
{
    for (;;) {
        pthread_mutex_lock(&worker->lock);
        worker->stopping = worker->stop_asked;
        struct connection *connection = TAILQ_FIRST(&worker->new_connections);
        if (connection)
            connection_enqueue(connection, NULL);
        pthread_mutex_unlock(&worker->lock);
        if (!connection)
            return;
        connection_attach(connection, worker);
    }
}

static void on_notify(evutil_socket_t notify_fd, short events, void *context)
{
    (void)events;
    eventfd_t count;
    eventfd_read(notify_fd, &count);
    struct worker *worker = context;
    worker->review_due = true;
    attach_new_connections(worker);
}

static void on_disk(evutil_socket_t fd, short events, void *context)
{
    (void)events;
    struct worker *worker = context;
    worker->review_due |= cache_port_run(worker->disk, fd, worker->disk_backlog);
}

static void on_timer(evutil_socket_t none, short events, void *context)
{
    (void)none, (void)events;
    struct worker *worker = context;
    worker->timer_period = 0;
    worker->review_due = true;
    while (!TAILQ_EMPTY(&worker->polling))
        connection_enqueue(TAILQ_FIRST(&worker->polling), &worker->ready);
}

/* Sets the timer if anything waits for it; an idle worker sleeps without one. Returns false if it
 * is needed and memory ran out. */
static bool set_timer(struct worker *worker)
{
    bool polls =
        worker->stopping || !TAILQ_EMPTY(&worker->polling) || !TAILQ_EMPTY(&worker->waiting);
    int64_t period = polls ? POLL_PERIOD : timeouts_period(worker);
    if (likely(!period || (worker->timer_period && worker->timer_period <= period)))
        return true;
    struct timeval delay = {period / NANOS_PER_SECOND, period % NANOS_PER_SECOND / 1000};
    if (event_add(&worker->timer, &delay) != 0)
        return false;
    worker->timer_period = period;
    return true;
}

static bool timeouts_are_due(const struct worker *worker)
{
    /* The clock is coarse. Without the margin, a timer could fire just before the check is due. */
    int64_t period = timeouts_period(worker);
    return period && worker->now - worker->timeouts_checked_at >= period - period / 4;
}

static bool goes_on(struct worker *worker)
{
    return likely(!worker->stopping) ||
           (clock_precise() < worker->workers->drain_until && drain_connections(worker));
}

static void review_if_due(struct worker *worker)
{
    if (unlikely(worker->review_due)) {
        worker->review_due = false;
        waiting_review(worker);
    }
}

static void serve(struct worker *worker)
{
    const struct clock *clock = worker->workers->clock;
    while (goes_on(worker)) {
        /* Timeouts are checked only after a poll that did not sleep. A sleep that SIGSTOP has
         * interrupted reports no sockets, and clients would then be timed out although their
         * input is waiting. */
        bool checks_timeouts = timeouts_are_due(worker);
        bool may_sleep = !checks_timeouts && set_timer(worker) && TAILQ_EMPTY(&worker->deferred);
        event_base_loop(worker->base, EVLOOP_ONCE | (may_sleep ? 0 : EVLOOP_NONBLOCK));
        int64_t began = worker->now = clock_elapsed(clock);
        balance_review(worker);
        if (unlikely(worker->disk))
            review_if_due(worker); /* what the disk has delivered goes out in this round */
        batch_serve_ready(worker);
        if (unlikely(worker->disk)) {
            worker->disk_work = 0;
            worker->review_due |= cache_port_run(worker->disk, -1, worker->disk_backlog);
        }
        if (checks_timeouts)
            timeouts_check(worker);
        review_if_due(worker);
        worker->busy_nanos += clock_elapsed(clock) - began;
    }
}

static struct event_base *create_event_base(void)
{
    struct event_config *config = event_config_new();
    if (!config)
        return NULL;
    event_config_set_flag(config, EVENT_BASE_FLAG_NOLOCK | EVENT_BASE_FLAG_IGNORE_ENV);
    struct event_base *base = event_base_new_with_config(config);
    event_config_free(config);
    return base;
}

static bool watch_disk(struct worker *worker)
{
    int fds[CACHE_PORT_FDS];
    cache_port_fds(worker->disk, fds);
    for (unsigned at = 0; at < CACHE_PORT_FDS && fds[at] >= 0; at++) {
        event_assign(&worker->disk_events[at], worker->base, fds[at], EV_READ | EV_PERSIST, on_disk,
                     worker);
        if (event_add(&worker->disk_events[at], NULL) != 0)
            return false;
    }
    return true;
}

/* Runs on the worker's own thread, so that the memory it touches is near its core. Sets errno on
 * failure. */
static bool set_up(struct worker *worker)
{
    if (!region_reserve(&worker->read_buffers, WORKER_READ_BUFFERS_BYTES,
                        WORKER_READ_BUFFERS_BYTES) ||
        (worker->notify_fd = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) < 0 ||
        !(worker->session = cache_session_create(worker->workers->executor.cache)) ||
        !(worker->executor = executor_create(&worker->workers->executor, worker->session)) ||
        !(worker->base = create_event_base()))
        return false;
    event_assign(&worker->timer, worker->base, -1, 0, on_timer, worker);
    event_assign(&worker->notify_event, worker->base, worker->notify_fd, EV_READ | EV_PERSIST,
                 on_notify, worker);
    worker->disk = executor_port(worker->executor);
    if (event_add(&worker->notify_event, NULL) != 0 || (worker->disk && !watch_disk(worker)))
        return false;

    int error = worker->workers->settings->io == IO_AUTO ? transfer_ring_open(&worker->ring) : 0;
    if (error && worker->index == 0)
        log_line(LOG_VERBOSE, "io_uring is not available (%s): using plain system calls",
                 strerror(error));
    return true;
}

static void *run_thread(void *context)
{
    struct worker *worker = context;
    char name[16];
    snprintf(name, sizeof name, "nbq-worker-%u", worker->index);
    pthread_setname_np(pthread_self(), name);
    placement_bind_this_thread(worker->workers->placement, worker->index);

    worker->started = set_up(worker);
    if (!worker->started)
        log_line(LOG_ALWAYS, "cannot start worker %u: %s; try a lower -t", worker->index + 1,
                 strerror(errno));
    sem_post(&worker->workers->ready_or_failed);
    if (worker->started)
        serve(worker);
    return NULL;
}

/* The thread starts with all signals blocked, because the main thread handles them. */
static int create_thread(struct worker *worker)
{
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    int error = pthread_create(&worker->thread, NULL, run_thread, worker);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}

struct worker *loop_start(struct workers *workers, unsigned index)
{
    struct worker *worker = aligned_alloc(alignof(struct worker), sizeof *worker);
    if (!worker) {
        log_line(LOG_ALWAYS, "cannot start worker %u: out of memory", index + 1);
        return NULL;
    }
    *worker = (struct worker){
        .workers = workers,
        .ready = TAILQ_HEAD_INITIALIZER(worker->ready),
        .deferred = TAILQ_HEAD_INITIALIZER(worker->deferred),
        .polling = TAILQ_HEAD_INITIALIZER(worker->polling),
        .waiting = TAILQ_HEAD_INITIALIZER(worker->waiting),
        .inputs.budget = &workers->long_lines,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .new_connections = TAILQ_HEAD_INITIALIZER(worker->new_connections),
        .notify_fd = -1,
        .index = index,
    };

    int error = create_thread(worker);
    if (error) {
        log_line(LOG_ALWAYS, "cannot start worker %u: %s; try a lower -t", index + 1,
                 strerror(error));
    } else {
        while (sem_wait(&workers->ready_or_failed) != 0)
            continue;
        if (worker->started)
            return worker;
        pthread_join(worker->thread, NULL);
    }
    loop_destroy(worker);
    return NULL;
}

void loop_stop(struct worker *worker)
{
    pthread_mutex_lock(&worker->lock);
    worker->stop_asked = true;
    pthread_mutex_unlock(&worker->lock);
    worker_wake(worker);
}

void loop_destroy(struct worker *worker)
{
    attach_new_connections(worker);
    while (!LIST_EMPTY(&worker->connections))
        connection_close(LIST_FIRST(&worker->connections), NULL);
    input_pool_trim(&worker->inputs);
    buffer_free(&worker->output.bytes);
    transfer_ring_close(&worker->ring);
    if (worker->base)
        event_base_free(worker->base);
    if (worker->executor)
        executor_destroy(worker->executor);
    if (worker->notify_fd >= 0)
        close(worker->notify_fd);
    region_destroy(&worker->read_buffers);
    pthread_mutex_destroy(&worker->lock);
    free(worker);
}
