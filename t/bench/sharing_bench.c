/* What 64 workers share. Each has a thread, a session and an executor, as in the daemon, and they
 * take turns, so the counts are those of 64 cores though the machine has fewer. Prints CSV. */
#include <err.h>
#include <inttypes.h>
#include <pthread.h>
#include <semaphore.h>

#include "base/number.h"
#include "base/random.h"
#include "bench/tracer.h"
#include "cache/ops/handle.h"
#include "cache/table/table.h"
#include "tools/workload/popularity.h"
#include "unit/command/rig.h"

enum {
    WORKERS = TRACER_THREADS,
    TURN_REQUESTS = 32,
    TURN_NANOS = 8000,  /* a core serves four million pipelined requests a second */
    UPKEEP_PASSES = 64, /* the background thread gets through a slice in half a millisecond */
    VALUE_MAX = 250000,
};

struct workload {
    const char *name;
    const char *policy;
    unsigned megabytes;
    uint64_t keys; /* are stored first */
    uint32_t length;
    const char *command;    /* with %s for the key */
    unsigned store_percent; /* of the requests are sets instead */
    enum {
        UNIFORM,
        ZIPF,
        NEW
    } popularity;
    unsigned thinning; /* runs so many times fewer requests */
};

#define GET "get %s\r\n"
static const struct workload workloads[] = {
    {"get", NULL, 1024, 200000, 128, GET, 0, UNIFORM, 1},
    {"get; Zipf", NULL, 1024, 200000, 128, GET, 0, ZIPF, 1},
    {"get; Zipf; lfu", "lfu", 1024, 200000, 128, GET, 0, ZIPF, 1},
    {"get that misses", NULL, 256, 1200000, 128, GET, 0, NEW, 1},
    {"get of 250 KB", NULL, 2048, 4000, VALUE_MAX, GET, 0, UNIFORM, 32},
    {"overwrite", NULL, 1024, 200000, 128, GET, 100, UNIFORM, 1},
    {"touch", NULL, 1024, 200000, 128, "touch %s 0\r\n", 0, UNIFORM, 1},
    {"delete and set", NULL, 1024, 200000, 128, "delete %s\r\n", 50, UNIFORM, 1},
    {"set of a new key", NULL, 1024, 200000, 128, GET, 100, NEW, 1},
    {"set that evicts", NULL, 256, 1200000, 128, GET, 100, NEW, 1},
    {"set that evicts; nbq-adaptive", "nbq-adaptive", 256, 1200000, 128, GET, 100, NEW, 1},
    {"10% sets; Zipf", NULL, 1024, 1000000, 128, GET, 10, ZIPF, 1},
};

enum phase {
    FILL,
    WARM,
    COUNT,
    DONE
};

struct run {
    const struct workload *workload;
    struct rig rig;
    struct popularity zipf;
    enum phase phase;
    uint64_t random, next_key;
    sem_t turns[WORKERS + 1]; /* the last is the main thread's */
};

struct worker {
    pthread_t thread;
    unsigned id;
    struct run *run;
    struct rig rig;
};

static void next_request(struct run *run, struct buffer *request)
{
    static const char value[VALUE_MAX];
    const struct workload *workload = run->workload;
    uint64_t number = run->phase == FILL || workload->popularity == NEW ? run->next_key++
                      : workload->popularity == ZIPF
                          ? popularity_sample(&run->zipf, &run->random) * 7919 % workload->keys
                          : random_next(&run->random) % workload->keys;
    char key[32];
    snprintf(key, sizeof key, "key:%016" PRIu64, number);
    if (run->phase != FILL && random_next(&run->random) % 100 >= workload->store_percent) {
        buffer_append(request, workload->command, strcspn(workload->command, "%"));
        buffer_printf(request, "%s%s", key, strstr(workload->command, "%s") + 2);
        return;
    }
    buffer_printf(request, "set %s 0 0 %u\r\n", key, workload->length);
    buffer_append(request, value, workload->length);
    buffer_append_text(request, "\r\n");
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    struct run *run = worker->run;
    struct rig_connection connection = rig_connect(&run->rig, false);
    for (bool done = false; !done;) {
        sem_wait(&run->turns[worker->id]);
        done = run->phase == DONE;
        for (unsigned at = 0; !done && at < TURN_REQUESTS; at++) {
            if (run->phase == FILL && run->next_key == run->workload->keys)
                break;
            next_request(run, &connection.held);
            if (run->phase == COUNT)
                tracer_begin(worker->id);
            rig_run(&worker->rig, &connection, 1);
            tracer_end();
            if (connection.held.length ||
                memmem(connection.replies.bytes, MIN_OF(connection.replies.length, 16), "ERROR", 5))
                errx(1, "%s: a request failed", run->workload->name);
            connection.replies.length = 0;
        }
        sem_post(&run->turns[worker->id + 1]);
    }
    rig_disconnect(&connection);
    return NULL;
}

/* Gives each worker one turn, so many times. */
static void run_passes(struct run *run, enum phase phase, uint64_t passes)
{
    run->phase = phase;
    for (uint64_t pass = 0; pass < passes; pass++) {
        sem_post(&run->turns[0]);
        sem_wait(&run->turns[WORKERS]);
        clock_advance(&run->rig.clock, TURN_NANOS);
        if (pass % UPKEEP_PASSES == 0)
            cache_upkeep(run->rig.cache);
    }
}

static void start_worker(struct run *run, struct worker *worker, unsigned id)
{
    *worker = (struct worker){.id = id, .run = run};
    worker->rig.session = cache_session_create(run->rig.cache);
    RIG_REQUIRE(worker->rig.session);
    worker->rig.executor = executor_create(&run->rig.config, worker->rig.session);
    RIG_REQUIRE(worker->rig.executor);
    if (pthread_create(&worker->thread, NULL, work, worker))
        errx(1, "cannot start a thread");
}

static void report(const struct run *run)
{
    const struct index *index = &run->rig.session->session.table->index;
    struct tracer_counts counts =
        tracer_report(index->shards, index->shard_count * sizeof *index->shards);
    printf("%s", run->workload->name);
    const uint64_t columns[] = {counts.locks, counts.shard_locks, counts.shared_locks,
                                counts.shared_writes, counts.busiest_writes};
    for (size_t at = 0; at < COUNT_OF(columns); at++)
        printf(",%.5f", (double)columns[at] / (double)counts.operations);
    printf(",%#" PRIxPTR "\n", (uintptr_t)counts.busiest_writer);
    fflush(stdout);
}

static void measure(const struct workload *workload, uint64_t requests)
{
    struct run *run = calloc(1, sizeof *run);
    struct worker *workers = calloc(WORKERS, sizeof *workers);
    RIG_REQUIRE(run && workers);
    run->workload = workload;
    run->zipf = (struct popularity){.kind = POPULARITY_ZIPF, .parameter = 0.99};
    RIG_REQUIRE(popularity_prepare(&run->zipf, workload->keys));
    rig_init(&run->rig);
    struct settings *settings = &run->rig.options.settings;
    settings->threads = settings->cache.threads = WORKERS;
    settings->cache.limit = (uint64_t)workload->megabytes << 20;
    /* The forecast thins its sample by the processor time of its thread, which means nothing while
     * the workers take turns on a clock of our own. */
    settings->forecast_disabled = true;
    if (workload->policy)
        settings->cache.policy = policy_find(workload->policy);
    rig_open(&run->rig);
    for (unsigned id = 0; id <= WORKERS; id++)
        sem_init(&run->turns[id], 0, 0);
    for (unsigned id = 0; id < WORKERS; id++)
        start_worker(run, &workers[id], id);

    const uint64_t pass = (uint64_t)WORKERS * TURN_REQUESTS;
    uint64_t passes = MAX_OF(requests / workload->thinning / pass, 1);
    run_passes(run, FILL, workload->keys / pass + 1);
    run_passes(run, WARM, passes);
    run_passes(run, COUNT, passes);
    report(run);
    run_passes(run, DONE, 1);

    for (unsigned id = 0; id < WORKERS; id++) {
        pthread_join(workers[id].thread, NULL);
        executor_destroy(workers[id].rig.executor);
        buffer_free(&workers[id].rig.output.bytes);
    }
    rig_close(&run->rig);
    popularity_free(&run->zipf);
    free(workers);
    free(run);
}

int main(int argc, char **argv)
{
    uint64_t requests = 0;
    if (argc < 2 || !number_parse(argv[1], strlen(argv[1]), &requests) || requests > 2000000)
        errx(2, "usage: REQUESTS (up to 2000000) [WORKLOAD...]");
    puts("workload,locks,shard_locks,shared_locks,shared_writes,busiest_writes,busiest_writer");
    for (size_t at = 0; at < COUNT_OF(workloads); at++) {
        bool wanted = argc == 2;
        for (int word = 2; word < argc; word++)
            wanted |= !strcmp(argv[word], workloads[at].name);
        if (wanted)
            measure(&workloads[at], requests);
    }
    return 0;
}
