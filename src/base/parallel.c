#include "base/parallel.h"

#include <assert.h>
#include <pthread.h>
#include <stdbool.h>

struct part {
    void (*work)(void *context, unsigned part);
    void *context;
    pthread_t thread;
    unsigned number;
    bool has_thread;
};

static void *run_part(void *argument)
{
    const struct part *part = argument;
    part->work(part->context, part->number);
    return NULL;
}

void parallel_run(unsigned parts, void (*work)(void *context, unsigned part), void *context)
{
    assert(parts >= 1 && parts <= PARALLEL_PARTS_MAX);
    struct part each[PARALLEL_PARTS_MAX];
    for (unsigned at = 0; at < parts; at++) {
        each[at] = (struct part){.work = work, .context = context, .number = at};
        each[at].has_thread = at && !pthread_create(&each[at].thread, NULL, run_part, &each[at]);
    }
    for (unsigned at = 0; at < parts; at++) {
        if (each[at].has_thread)
            pthread_join(each[at].thread, NULL);
        else
            work(context, at);
    }
}
