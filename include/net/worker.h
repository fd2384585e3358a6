/* The state of a worker, which is one thread with its own event loop, and the state that all
 * workers share. net/loop.h runs the thread, and net/workers.h is what the rest of the daemon uses.
 *
 * One pass of the loop is a round. libevent's callbacks only put connections into queues, and the
 * round serves them after libevent has returned, so no connection is freed under a callback. */
#pragma once

#include <event2/event.h>
#include <event2/event_struct.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdalign.h>
#include <sys/queue.h>

#include "base/region.h"
#include "cache/disk.h"
#include "command/executor.h"
#include "net/admission.h"
#include "net/input.h"
#include "net/transfer.h"

#define NANOS_PER_MILLI INT64_C(1000000)

enum {
    /* This is no whole number of pages, so the buffers start in different sets of the CPU cache. */
    WORKER_READ_BUFFER_STRIDE = INPUT_BUFFER_BYTES + (20 << 10) + 3 * CACHE_LINE,
    WORKER_READ_BUFFERS_BYTES = WORKER_READ_BUFFER_STRIDE * TRANSFERS_MAX,
    WORKER_FULLY_BUSY = 1000,
};

/* What a connection can wait for, other than its socket. waiting.c has a row for each. */
enum wait_reason {
    WAIT_UPLOAD,    /* memory for a large value */
    WAIT_LONG_LINE, /* memory for a long line of keys */
    WAIT_DISK,      /* the disk tier: values, a write, or room in its buffers */
    WAIT_REASONS
};

TAILQ_HEAD(connection_queue, connection);

struct worker {
    /* Only this worker's thread writes these. */
    struct workers *workers;
    struct cache_session *session;
    struct executor *executor;
    struct event_base *base;
    int64_t now;                      /* on the daemon's clock, when this round began */
    struct connection_queue ready;    /* have new input, and are served first */
    struct connection_queue deferred; /* have replies to earlier input still to make or send */
    struct connection_queue polling;  /* watchers, which wait for the timer */
    struct connection_queue waiting;  /* by rank, and linked through `in_waiting` */
    bool congested;                   /* the last round left deferred connections unserved */
    struct region read_buffers;       /* one for each read of a batch */
    struct transfer_ring ring;

    struct event notify_event, timer;
    struct cache_port *disk; /* the executor's; NULL without a disk tier */
    size_t disk_work;        /* of the connections resumed for the next round; see waiting.c */
    size_t disk_backlog;     /* bytes of values whose connections had to wait for a later round */
    struct event disk_events[CACHE_PORT_FDS];
    int64_t timer_period; /* 0: the timer is not set */
    bool stopping;
    bool review_due; /* what `waiting` waits for may have come */

    bool timeouts_pending; /* a time limit is running, or there is memory to give back */
    int64_t timeouts_checked_at;
    int64_t large_buffers_at; /* when a round last needed much memory; 0 once that is given back */
    int64_t busy_nanos;       /* spent serving since measured_at */
    bool may_migrate;         /* it is overloaded, and has moved no connection since measured_at */

    struct thread_stats counters;
    struct input_pool inputs;
    struct output output;

    /* Other threads use these, to hand connections over or to list them. */
    alignas(CACHE_LINE) pthread_mutex_t lock; /* guards the next three */
    LIST_HEAD(, connection)
    connections; /* only the worker changes it, so it reads without the lock */
    struct connection_queue new_connections; /* handed over, and not yet attached */
    bool stop_asked;
    int notify_fd;                     /* an eventfd that wakes the loop */
    _Atomic unsigned connection_count; /* includes new_connections */
    _Atomic unsigned utilization;      /* out of WORKER_FULLY_BUSY */
    _Atomic int64_t measured_at;       /* the end of the period that `utilization` covers */
    pthread_t thread;
    unsigned index;
    bool started;
};

struct workers {
    const struct settings *settings;
    const struct clock *clock;
    struct tls *tls; /* NULL: no TLS */
    struct executor_config executor;
    struct placement *placement; /* only while the workers start */
    sem_t ready_or_failed;       /* posted by each thread once it has tried to set itself up */
    unsigned count;
    struct worker **each;
    int64_t drain_until; /* on clock_precise(); is set before the workers are asked to stop */

    alignas(CACHE_LINE) struct admission admission;
    struct line_budget long_lines;
    _Atomic unsigned waiting[WAIT_REASONS];          /* connections */
    alignas(CACHE_LINE) _Atomic size_t unsent_bytes; /* held for clients that have not read them */
    alignas(CACHE_LINE) _Atomic unsigned connection_count;
    struct thread_stats counters; /* of the thread that accepts connections */
};

static inline void worker_count(struct worker *worker, enum stat_id id, uint64_t amount)
{
    thread_stats_add(&worker->counters, id, amount);
}

/* Records that buffers have grown. timeouts_check() gives their memory back to the system once this
 * has not been called for a while. */
static inline void worker_note_large_buffers(struct worker *worker)
{
    worker->large_buffers_at = worker->now | 1; /* never 0 */
    worker->timeouts_pending = true;
}

/* Makes the worker run a round, and review its waiting connections. Any thread may call it. */
void worker_wake(struct worker *worker);
