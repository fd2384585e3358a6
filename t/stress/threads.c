#include "stress/threads.h"

#include <pthread.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/race.h"
#include "support/suite.h"

struct worker {
    pthread_t thread;
    unsigned index;
    uint64_t steps;
    int64_t yield_nanos;
    void (*step)(unsigned thread, uint64_t *random);
    void (*finish)(unsigned thread);
    pthread_barrier_t *start;
};

static void *thread_main(void *argument)
{
    struct worker *worker = argument;
    uint64_t random = (uint64_t)worker->index << 32;
    /* Some threads yield often and so sleep through much; others race ahead. */
    race_seed(random, 4U << worker->index);
    pthread_barrier_wait(worker->start);
    /* On a busy machine a yield can cost a whole time slice: then the rest runs without them. */
    int64_t deadline = clock_precise() + worker->yield_nanos;
    for (uint64_t i = 0; i < worker->steps; i++) {
        if (i % 16 == 0 && clock_precise() > deadline)
            race_seed(0, 0);
        worker->step(worker->index, &random);
    }
    if (worker->finish)
        worker->finish(worker->index);
    return NULL;
}

void threads_run(unsigned steps, void (*step)(unsigned thread, uint64_t *random),
                 void (*finish)(unsigned thread))
{
    const char *text = getenv("NBQ_STRESS");
    int64_t factor = text ? strtol(text, NULL, 10) : 1;
    ck_assert_msg(factor > 0, "NBQ_STRESS must be a positive number");
    struct worker workers[THREADS_COUNT];
    pthread_barrier_t start;
    pthread_barrier_init(&start, NULL, THREADS_COUNT);
    for (unsigned i = 0; i < THREADS_COUNT; i++) {
        workers[i] = (struct worker){.index = i,
                                     .steps = steps * (uint64_t)factor,
                                     .yield_nanos = factor * NANOS_PER_SECOND / 5,
                                     .step = step,
                                     .finish = finish,
                                     .start = &start};
        ck_assert_int_eq(pthread_create(&workers[i].thread, NULL, thread_main, &workers[i]), 0);
    }
    for (unsigned i = 0; i < THREADS_COUNT; i++)
        pthread_join(workers[i].thread, NULL);
    pthread_barrier_destroy(&start);
}
