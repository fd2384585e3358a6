#include "stress/crowd.h"

#include <pthread.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/race.h"
#include "support/suite.h"

struct member {
    pthread_t thread;
    unsigned index;
    uint64_t steps;
    int64_t patience;
    void (*step)(unsigned thread, uint64_t *random);
    void (*finish)(unsigned thread);
    pthread_barrier_t *start;
};

static void *crowd_member(void *argument)
{
    struct member *member = argument;
    uint64_t random = (uint64_t)member->index << 32;
    /* Some threads yield often and so sleep through much; others race ahead. */
    race_seed(random, 4U << member->index);
    pthread_barrier_wait(member->start);
    /* On a busy machine a yield can cost a whole time slice: then the rest runs without them. */
    int64_t deadline = clock_precise() + member->patience;
    for (uint64_t i = 0; i < member->steps; i++) {
        if (i % 16 == 0 && clock_precise() > deadline)
            race_seed(0, 0);
        member->step(member->index, &random);
    }
    if (member->finish)
        member->finish(member->index);
    return NULL;
}

void crowd_run(unsigned steps, void (*step)(unsigned thread, uint64_t *random),
               void (*finish)(unsigned thread))
{
    const char *text = getenv("NBQ_STRESS");
    int64_t factor = text ? strtol(text, NULL, 10) : 1;
    ck_assert_msg(factor > 0, "NBQ_STRESS must be a positive number");
    struct member members[CROWD_THREADS];
    pthread_barrier_t start;
    pthread_barrier_init(&start, NULL, CROWD_THREADS);
    for (unsigned i = 0; i < CROWD_THREADS; i++) {
        members[i] = (struct member){.index = i,
                                     .steps = steps * (uint64_t)factor,
                                     .patience = factor * NANOS_PER_SECOND / 5,
                                     .step = step,
                                     .finish = finish,
                                     .start = &start};
        ck_assert_int_eq(pthread_create(&members[i].thread, NULL, crowd_member, &members[i]), 0);
    }
    for (unsigned i = 0; i < CROWD_THREADS; i++)
        pthread_join(members[i].thread, NULL);
    pthread_barrier_destroy(&start);
}
