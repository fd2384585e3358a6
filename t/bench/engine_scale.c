/* Two threads on one cache against two processes with a cache each, in alternating rounds. The
 * processes share nothing but the machine, so they are what a perfect cache would reach: a speed-up
 * of 2. */
#include <err.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/random.h"
#include "bench/engine_bench.h"
#include "tools/workload/popularity.h"

enum {
    LENGTH = 128,
    DRAWS = 1 << 22,
    ROUND_MILLIS = 100,
    ROUNDS_MAX = 1000,
    RUNNERS = 4, /* two threads, then two processes */
};

struct workload {
    const char *name;
    uint64_t megabytes;
    uint64_t keys;   /* 0: each is new */
    uint32_t stores; /* a bit for each request of a batch */
};

static const struct workload workloads[] = {
    {"zipf reads", 1024, 1000000, 0},
    {"one hot key", 1024, 1, 0},
    {"zipf with 10% writes", 1024, 1000000, 0x00200401},
    {"evicting writes", 64, 0, UINT32_MAX},
};

enum turn {
    ONE_THREAD,
    TWO_THREADS,
    TWO_PROCESSES,
    TURNS
};

struct board {
    pthread_barrier_t barrier;
    double rates[TURNS][RUNNERS][ROUNDS_MAX];
};

struct runner {
    pthread_t thread;
    unsigned id, rounds;
    const struct workload *workload;
    struct cache *cache;
    struct board *board;
};

static void pin_to_core(unsigned which)
{
    cpu_set_t allowed, one;
    sched_getaffinity(0, sizeof allowed, &allowed);
    CPU_ZERO(&one);
    for (int core = 0; core < CPU_SETSIZE; core++)
        if (CPU_ISSET(core, &allowed) && !which--)
            CPU_SET(core, &one);
    if (sched_setaffinity(0, sizeof one, &one))
        errx(1, "this needs two cores");
}

static struct cache *filled_cache(const struct workload *workload, const struct policy_type *policy,
                                  unsigned threads)
{
    struct cache *cache = bench_cache(workload->megabytes << 20, policy, threads);
    struct cache_session *session = cache_session_create(cache);
    if (!session)
        err(1, "cannot make a session");
    bench_fill(cache, session, 0, 1000000, LENGTH);
    return cache;
}

static uint64_t *draw_keys(const struct runner *runner)
{
    uint64_t *keys = calloc(DRAWS, sizeof *keys), random = runner->id % 2;
    struct popularity zipf = {.kind = POPULARITY_ZIPF, .parameter = 0.99};
    if (!keys || !popularity_prepare(&zipf, MAX_OF(runner->workload->keys, 1)))
        errx(1, "out of memory");
    /* The ranks are scattered, or the popular keys would be neighbours in memory. */
    for (size_t at = 0; at < DRAWS; at++)
        keys[at] = popularity_sample(&zipf, &random) * 7919 % zipf.keys;
    popularity_free(&zipf);
    return keys;
}

static double run_round(const struct runner *runner, struct cache_session *session,
                        const uint64_t *keys, uint64_t *done)
{
    const struct workload *workload = runner->workload;
    int64_t start = clock_precise(), took;
    uint64_t first = *done;
    while ((took = clock_precise() - start) < ROUND_MILLIS * (NANOS_PER_SECOND / 1000)) {
        for (unsigned batch = 0; batch < 16; batch++, *done += BENCH_BATCH) {
            if (workload->keys) {
                cache_tick(runner->cache);
                bench_batch(session, keys + *done % DRAWS, workload->stores, LENGTH);
            } else {
                uint64_t key = (uint64_t)(runner->id + 1) << 48 | *done;
                bench_fill(runner->cache, session, key, BENCH_BATCH, LENGTH);
            }
        }
    }
    return (double)(*done - first) * 1000 / (double)took;
}

static void *run(void *argument)
{
    const struct runner *runner = argument;
    pin_to_core(runner->id % 2);
    struct cache_session *session = cache_session_create(runner->cache);
    if (!session)
        err(1, "cannot make a session");
    uint64_t *keys = draw_keys(runner), done = 0;
    for (unsigned step = 0; step < runner->rounds * TURNS; step++) {
        enum turn turn = step % TURNS;
        pthread_barrier_wait(&runner->board->barrier);
        if (turn == ONE_THREAD ? runner->id == 0 : (turn == TWO_THREADS) == (runner->id < 2))
            runner->board->rates[turn][runner->id][step / TURNS] =
                run_round(runner, session, keys, &done);
    }
    free(keys);
    return NULL;
}

static void report(const struct workload *workload, const struct board *board, unsigned rounds)
{
    double sums[TURNS][ROUNDS_MAX] = {{0}}, speed_ups[ROUNDS_MAX];
    for (unsigned round = 0; round < rounds; round++) {
        for (unsigned at = 0; at < TURNS * RUNNERS; at++)
            sums[at / RUNNERS][round] += board->rates[at / RUNNERS][at % RUNNERS][round];
        speed_ups[round] = 2 * sums[TWO_THREADS][round] / sums[TWO_PROCESSES][round];
    }
    printf("%s,%.1f,%.1f,%.1f,%.2f\n", workload->name, bench_median(sums[ONE_THREAD], rounds),
           bench_median(sums[TWO_THREADS], rounds), bench_median(sums[TWO_PROCESSES], rounds),
           bench_median(speed_ups, rounds));
    fflush(stdout);
}

static void compare(const struct workload *workload, const struct policy_type *policy,
                    unsigned rounds)
{
    struct board *board =
        mmap(NULL, sizeof *board, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (board == MAP_FAILED)
        err(1, "cannot map memory");
    pthread_barrierattr_t shared;
    pthread_barrierattr_init(&shared);
    pthread_barrierattr_setpshared(&shared, PTHREAD_PROCESS_SHARED);
    pthread_barrier_init(&board->barrier, &shared, RUNNERS);

    for (unsigned id = 2; id < RUNNERS; id++) {
        pid_t child = fork();
        if (child < 0)
            err(1, "cannot fork");
        if (!child) {
            prctl(PR_SET_PDEATHSIG, SIGKILL);
            run(&(struct runner){0, id, rounds, workload, filled_cache(workload, policy, 1),
                                 board});
            _exit(0);
        }
    }
    struct cache *cache = filled_cache(workload, policy, 2);
    struct runner runners[2];
    for (unsigned id = 0; id < 2; id++) {
        runners[id] = (struct runner){0, id, rounds, workload, cache, board};
        if (pthread_create(&runners[id].thread, NULL, run, &runners[id]))
            errx(1, "cannot start a thread");
    }
    for (unsigned id = 0; id < 2; id++) {
        pthread_join(runners[id].thread, NULL);
        wait(NULL);
    }
    report(workload, board, rounds);
    cache_destroy(cache);
    munmap(board, sizeof *board);
}

void bench_scale(const struct policy_type *policy, unsigned rounds)
{
    puts("workload,one_thread_mops,two_threads_mops,two_processes_mops,speed_up");
    for (size_t at = 0; at < COUNT_OF(workloads); at++)
        compare(&workloads[at], policy, rounds);
}
