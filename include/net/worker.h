/* One thread with its own event loop. libevent's callbacks only queue connections; they are served
 * in batches once it returns, so no connection is freed under a callback. */
#pragma once

#include <pthread.h>
#include <semaphore.h>
#include <stdalign.h>

#include "base/region.h"
#include "net/connection.h"
#include "net/workers.h"

#define NANOS_PER_MILLI INT64_C(1000000)

enum {
    /* Not a whole number of pages, so that slots start in different sets of the CPU cache. */
    WORKER_SLOT_STRIDE = INPUT_SLOT_BYTES + (20 << 10) + 3 * CACHE_LINE,
    WORKER_SLOTS_BYTES = WORKER_SLOT_STRIDE * TRANSFERS_MAX,
    WORKER_FULLY_BUSY = 1000,
};

struct worker {
    /* Written by this worker alone. */
    struct workers *workers;
    struct server *server;
    struct cache_session *session;
    struct executor *executor;
    struct event_base *base;
    int64_t now;                     /* on the server's clock, as of this turn */
    struct connection_queue ready;   /* with new input */
    struct connection_queue backlog; /* with replies to earlier input still to make or send */
    struct connection_queue polling, paused;
    bool congested; /* the last turn left some of the backlog unserved */
    struct region slots;
    struct transfer_ring ring;
    _Atomic uint64_t counters[WORKERS_COUNTERS];

    struct event doorbell_event, timer;
    int64_t timer_period; /* 0: not set */
    bool stopping;
    bool resume_newest;

    bool patrol_wanted; /* a time limit is running, or there is memory to give back */
    int64_t patrolled_at;
    int64_t bulky_at;   /* when a turn last needed much memory; 0 once that is given back */
    int64_t busy_nanos; /* in turns, since measured_at */
    bool may_shed;      /* overloaded, and has passed no connection on since measured_at */

    struct input_pool inputs;
    struct output output;

    /* Shared with the threads that hand connections over or list them. */
    alignas(CACHE_LINE) pthread_mutex_t lock;
    LIST_HEAD(, connection) connections; /* the worker changes it under the lock */
    struct connection_queue arrivals;    /* under the lock, */
    bool stop_asked;                     /* as is this */
    int doorbell;
    _Atomic unsigned connection_count; /* with the arrivals */
    _Atomic unsigned busyness;         /* of WORKER_FULLY_BUSY, in the period up to */
    _Atomic int64_t measured_at;
    pthread_t thread;
    unsigned index;
    bool started;
};

struct workers {
    struct server *server;
    struct placement *placement; /* while they start */
    sem_t reported;              /* a worker has started, or failed to */
    unsigned count;
    struct worker **each;

    alignas(CACHE_LINE) struct upload_budget uploads;
    alignas(CACHE_LINE) _Atomic size_t unsent_bytes;
    alignas(CACHE_LINE) _Atomic unsigned connection_count;
    _Atomic uint64_t counters[WORKERS_COUNTERS]; /* the accepting thread's */
};

static inline void worker_count(struct worker *worker, enum workers_counter counter,
                                uint64_t amount)
{
    add_relaxed(&worker->counters[counter], amount);
}

/* Has the patrol give memory back once this has not been called for a while. */
static inline void worker_note_bulk(struct worker *worker)
{
    worker->bulky_at = worker->now | 1;
    worker->patrol_wanted = true;
}

/* Returns once the thread is ready to serve. Logs the cause and returns NULL on failure. */
struct worker *worker_start(struct workers *workers, unsigned index);
/* Workers call on each other: stop all before destroying any. */
void worker_stop(struct worker *worker);
void worker_destroy(struct worker *worker);

/* Any thread may call these two. */
void worker_hand_over(struct worker *worker, struct connection *connection);
void worker_wake(struct worker *worker);

/* batch.c: one turn. Serves each ready connection once, and a share of the backlog. */
void batch_serve_ready(struct worker *worker);

/* patrol.c: the nanoseconds between patrols, or 0 while none is needed. */
int64_t patrol_period(const struct worker *worker);
/* Enforces the time limits and the budgets, and gives memory back. */
void patrol_run(struct worker *worker);

/* balance.c: the worker for a new connection. */
struct worker *balance_choose(const struct workers *workers);
/* Measures the worker's load now and then, and passes a ready connection on if it is too high. */
void balance_review(struct worker *worker);
