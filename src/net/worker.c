#include "net/worker.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/log.h"
#include "net/placement.h"

/* For watchers, and for uploads that wait for memory that another worker frees. */
#define POLL_PERIOD (5 * NANOS_PER_MILLI)

void worker_wake(struct worker *worker)
{
    eventfd_write(worker->doorbell, 1);
}

void worker_hand_over(struct worker *worker, struct connection *connection)
{
    atomic_fetch_add(&worker->connection_count, 1);
    pthread_mutex_lock(&worker->lock);
    bool first = TAILQ_EMPTY(&worker->arrivals);
    connection_enqueue(connection, &worker->arrivals);
    pthread_mutex_unlock(&worker->lock);
    if (first)
        worker_wake(worker);
}

static void take_arrivals(struct worker *worker)
{
    for (;;) {
        pthread_mutex_lock(&worker->lock);
        worker->stopping = worker->stop_asked;
        struct connection *connection = TAILQ_FIRST(&worker->arrivals);
        if (connection)
            connection_enqueue(connection, NULL);
        pthread_mutex_unlock(&worker->lock);
        if (!connection)
            return;
        connection_attach(connection, worker);
    }
}

static void on_doorbell(evutil_socket_t doorbell, short events, void *context)
{
    (void)events;
    eventfd_t rings;
    eventfd_read(doorbell, &rings);
    take_arrivals(context);
}

static void on_timer(evutil_socket_t none, short events, void *context)
{
    (void)none, (void)events;
    struct worker *worker = context;
    worker->timer_period = 0;
    while (!TAILQ_EMPTY(&worker->polling))
        connection_enqueue(TAILQ_FIRST(&worker->polling), &worker->ready);
}

/* An idle worker has no timer. Returns false if it needs one and memory ran out. */
static bool set_timer(struct worker *worker)
{
    bool polls = !TAILQ_EMPTY(&worker->polling) || !TAILQ_EMPTY(&worker->paused);
    int64_t period = polls ? POLL_PERIOD : patrol_period(worker);
    if (likely(!period || (worker->timer_period && worker->timer_period <= period)))
        return true;
    struct timeval delay = {period / NANOS_PER_SECOND, period % NANOS_PER_SECOND / 1000};
    if (event_add(&worker->timer, &delay) != 0)
        return false;
    worker->timer_period = period;
    return true;
}

/* Takes the oldest and the newest in turn: none starves, and a newcomer does not wait until a
 * crowd of stalled uploads has been found out. */
static void resume_uploads(struct worker *worker)
{
    while (unlikely(!TAILQ_EMPTY(&worker->paused))) {
        struct connection *connection = worker->resume_newest
                                            ? TAILQ_LAST(&worker->paused, connection_queue)
                                            : TAILQ_FIRST(&worker->paused);
        if (input_extend(&worker->inputs, &connection->input) == INPUT_OVER_BUDGET) {
            /* The one that may overdraw never pauses, so the budget will have room again. */
            return;
        }
        worker->resume_newest = !worker->resume_newest;
        worker_note_bulk(worker);
        connection->progress_at = worker->now;
        store_relaxed(&connection->active_at, worker->now);
        connection_enter(connection, CONNECTION_READING);
    }
}

static bool patrol_is_due(const struct worker *worker)
{
    /* The clock is coarse: without the margin, a timer could ring just too early. */
    int64_t period = patrol_period(worker);
    return period && worker->now - worker->patrolled_at >= period - period / 4;
}

static void serve(struct worker *worker)
{
    const struct clock *clock = worker->server->clock;
    while (!worker->stopping) {
        /* A patrol follows a fresh look at the sockets. The wait that SIGSTOP interrupts reports
         * none, and clients would be blamed for the time that the process stood still. */
        bool patrols = patrol_is_due(worker);
        bool may_sleep = !patrols && set_timer(worker) && TAILQ_EMPTY(&worker->backlog);
        event_base_loop(worker->base, EVLOOP_ONCE | (may_sleep ? 0 : EVLOOP_NONBLOCK));
        int64_t began = worker->now = clock_elapsed(clock);
        balance_review(worker);
        batch_serve_ready(worker);
        if (patrols)
            patrol_run(worker);
        resume_uploads(worker);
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

/* On the worker's own thread, so that its memory is near its core. Sets errno on failure. */
static bool equip(struct worker *worker)
{
    if (!region_reserve(&worker->slots, WORKER_SLOTS_BYTES) ||
        (worker->doorbell = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) < 0 ||
        !(worker->session = cache_session_create(worker->server->cache)) ||
        !(worker->executor = executor_create(worker->server, worker->session)) ||
        !(worker->base = create_event_base()))
        return false;
    event_assign(&worker->timer, worker->base, -1, 0, on_timer, worker);
    event_assign(&worker->doorbell_event, worker->base, worker->doorbell, EV_READ | EV_PERSIST,
                 on_doorbell, worker);
    if (event_add(&worker->doorbell_event, NULL) != 0)
        return false;

    int error = worker->server->settings->io == IO_AUTO ? transfer_ring_open(&worker->ring) : 0;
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

    worker->started = equip(worker);
    if (!worker->started)
        log_line(LOG_ALWAYS, "cannot start worker %u: %s; try a lower -t", worker->index + 1,
                 strerror(errno));
    sem_post(&worker->workers->reported);
    if (worker->started)
        serve(worker);
    return NULL;
}

/* Signals are for the main thread. */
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

struct worker *worker_start(struct workers *workers, unsigned index)
{
    struct worker *worker = aligned_alloc(alignof(struct worker), sizeof *worker);
    if (!worker) {
        log_line(LOG_ALWAYS, "cannot start worker %u: out of memory", index + 1);
        return NULL;
    }
    *worker = (struct worker){
        .workers = workers,
        .server = workers->server,
        .ready = TAILQ_HEAD_INITIALIZER(worker->ready),
        .backlog = TAILQ_HEAD_INITIALIZER(worker->backlog),
        .polling = TAILQ_HEAD_INITIALIZER(worker->polling),
        .paused = TAILQ_HEAD_INITIALIZER(worker->paused),
        .inputs.budget = &workers->uploads,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .arrivals = TAILQ_HEAD_INITIALIZER(worker->arrivals),
        .doorbell = -1,
        .index = index,
    };

    int error = create_thread(worker);
    if (error) {
        log_line(LOG_ALWAYS, "cannot start worker %u: %s; try a lower -t", index + 1,
                 strerror(error));
    } else {
        while (sem_wait(&workers->reported) != 0)
            continue;
        if (worker->started)
            return worker;
        pthread_join(worker->thread, NULL);
    }
    worker_destroy(worker);
    return NULL;
}

void worker_stop(struct worker *worker)
{
    pthread_mutex_lock(&worker->lock);
    worker->stop_asked = true;
    pthread_mutex_unlock(&worker->lock);
    worker_wake(worker);
    pthread_join(worker->thread, NULL);
}

void worker_destroy(struct worker *worker)
{
    take_arrivals(worker);
    while (!LIST_EMPTY(&worker->connections))
        connection_close(LIST_FIRST(&worker->connections), NULL);
    input_drop_spares(&worker->inputs);
    buffer_free(&worker->output.bytes);
    transfer_ring_close(&worker->ring);
    if (worker->base)
        event_base_free(worker->base);
    if (worker->executor)
        executor_destroy(worker->executor);
    if (worker->doorbell >= 0)
        close(worker->doorbell);
    region_destroy(&worker->slots);
    pthread_mutex_destroy(&worker->lock);
    free(worker);
}
