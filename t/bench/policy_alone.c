/* A policy with nothing around it, as in the paper's sections 5.2 and 5.4: an array stands for the
 * index, and the requests are drawn beforehand. Evictions and commits come in batches, and a thread
 * runs maintain(), as in the daemon. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

#include "base/clock.h"
#include "base/random.h"
#include "bench/policy_bench.h"

#define IS_ADD (UINT32_C(1) << 31) /* in a request, beside its key */

enum {
    MAINTAIN_NANOS = 2000000
};

struct shared {
    const struct policy_type *type;
    struct policy *policy;
    _Atomic node_id *node_of; /* by key */
    uint32_t *key_of;         /* by node */
    pthread_barrier_t start;
    _Atomic bool over;
};

struct worker {
    _Alignas(CACHE_LINE) pthread_t thread;
    struct shared *shared;
    const uint32_t *requests;
    size_t count, gets, hits;
    int64_t started, ended;
    node_id victims[POLICY_BATCH_MAX], pending[POLICY_BATCH_MAX];
    size_t victim_count, taken, pending_count;
};

/* Zeroed, and on huge pages where the system has them, like the daemon's nodes. */
static void *map_array(size_t count, size_t size)
{
    void *array =
        mmap(NULL, count * size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    bench_need(array == MAP_FAILED ? NULL : array);
    madvise(array, count * size, MADV_HUGEPAGE);
    return array;
}

static int64_t process_nanos(void)
{
    struct timespec now;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &now);
    return now.tv_sec * NANOS_PER_SECOND + now.tv_nsec;
}

static uint64_t hash_of(uint64_t key)
{
    return random_next(&key);
}

static void evict_batch(struct worker *worker)
{
    struct shared *shared = worker->shared;
    if (worker->pending_count > 0)
        shared->type->commit(shared->policy, worker->pending, worker->pending_count);
    worker->pending_count = worker->taken = 0;
    do
        worker->victim_count =
            shared->type->evict(shared->policy, worker->victims, POLICY_BATCH_MAX);
    while (worker->victim_count == 0);
    for (size_t i = 0; i < worker->victim_count; i++) {
        uint32_t key = shared->key_of[worker->victims[i]];
        store_relaxed(&shared->node_of[key], NODE_NONE);
        if (shared->type->evicted)
            shared->type->evicted(shared->policy, worker->victims[i], hash_of(key));
    }
}

static void add(struct worker *worker, uint32_t key)
{
    struct shared *shared = worker->shared;
    if (worker->taken == worker->victim_count)
        evict_batch(worker);
    node_id node = worker->victims[worker->taken], none = NODE_NONE;
    if (!atomic_compare_exchange_strong(&shared->node_of[key], &none, node))
        return;
    worker->taken++;
    shared->key_of[node] = key;
    if (shared->type->insert(shared->policy, node, hash_of(key)))
        worker->pending[worker->pending_count++] = node;
}

static void *run_requests(void *argument)
{
    struct worker *worker = argument;
    struct shared *shared = worker->shared;
    pthread_barrier_wait(&shared->start);
    worker->started = clock_precise();
    for (size_t i = 0; i < worker->count; i++) {
        uint32_t request = worker->requests[i], key = request & ~IS_ADD;
        node_id node = load_relaxed(&shared->node_of[key]);
        worker->gets += !(request & IS_ADD);
        if (node && !(request & IS_ADD)) {
            shared->type->hit(shared->policy, node);
            worker->hits++;
        } else if (!node && request & IS_ADD) {
            add(worker, key);
        }
    }
    worker->ended = clock_precise();
    return NULL;
}

/* Like run_requests(), but the requests are node ids, so that only the hits are timed. */
static void *run_hits(void *argument)
{
    struct worker *worker = argument;
    struct shared *shared = worker->shared;
    pthread_barrier_wait(&shared->start);
    worker->started = clock_precise();
    for (size_t i = 0; i < worker->count; i++)
        shared->type->hit(shared->policy, worker->requests[i]);
    worker->ended = clock_precise();
    worker->gets = worker->hits = worker->count;
    return NULL;
}

static void *maintain(void *argument)
{
    struct shared *shared = argument;
    while (shared->type->maintain && !shared->over) {
        shared->type->maintain(shared->policy);
        nanosleep(&(struct timespec){.tv_nsec = MAINTAIN_NANOS}, NULL);
    }
    return NULL;
}

/* Fills the policy with the lowest keys, the popular ones under Zipf, in random order. */
static void set_stage(struct shared *shared, const struct bench *bench, size_t items)
{
    static struct budget budget;
    shared->type = bench->policy;
    shared->node_of = map_array(MAX_OF(bench->keys, items), sizeof *shared->node_of);
    shared->key_of = map_array(NODE_FIRST + items, sizeof *shared->key_of);
    shared->policy = bench_need(shared->type->create(&(struct policy_config){
        .nodes = map_array(NODE_FIRST + items, shared->type->node_size),
        .instance = 1,
        .max_items = items,
        .max_items_total = items,
        .threads = bench->threads,
        .clock_max = UINT8_MAX,
        .budget = &budget,
    }));
    uint32_t *keys = shared->key_of + NODE_FIRST;
    uint64_t random = ~bench->seed;
    for (uint32_t key = 0; key < items; key++) {
        size_t place = random_below(&random, key + 1);
        keys[key] = keys[place];
        keys[place] = key;
    }
    for (node_id node = NODE_FIRST; node < NODE_FIRST + items; node++) {
        store_relaxed(&shared->node_of[shared->key_of[node]], node);
        if (shared->type->insert(shared->policy, node, hash_of(shared->key_of[node])))
            shared->type->commit(shared->policy, &node, 1);
    }
}

static void start(pthread_t *thread, void *(*role)(void *), void *argument)
{
    bench_need(pthread_create(thread, NULL, role, argument) ? NULL : thread);
}

static void perform(const struct bench *bench, size_t items, bool hits_only)
{
    static struct shared shared;
    static struct worker workers[BENCH_THREADS_MAX];
    set_stage(&shared, bench, items);
    uint32_t *requests = map_array(bench->requests, sizeof *requests);
    uint64_t random = bench->seed;
    for (size_t i = 0; i < bench->requests; i++) {
        uint32_t key = popularity_sample(&bench->popularity, &random);
        bool is_add = random_below(&random, 100) >= BENCH_GET_PERCENT;
        requests[i] = hits_only ? load_relaxed(&shared.node_of[key]) : key | (is_add ? IS_ADD : 0);
    }

    pthread_t cleaner;
    size_t share = bench->requests / bench->threads, gets = 0, hits = 0;
    pthread_barrier_init(&shared.start, NULL, bench->threads + 1);
    for (size_t i = 0; i < bench->threads; i++) {
        workers[i] =
            (struct worker){.shared = &shared, .requests = requests + i * share, .count = share};
        start(&workers[i].thread, hits_only ? run_hits : run_requests, &workers[i]);
    }
    start(&cleaner, maintain, &shared);
    int64_t cpu = process_nanos(), started = INT64_MAX, ended = 0;
    pthread_barrier_wait(&shared.start);
    for (size_t i = 0; i < bench->threads; i++) {
        pthread_join(workers[i].thread, NULL);
        started = MIN_OF(started, workers[i].started);
        ended = MAX_OF(ended, workers[i].ended);
        gets += workers[i].gets;
        hits += workers[i].hits;
    }
    shared.over = true;
    pthread_join(cleaner, NULL);
    double done = (double)(share * bench->threads);
    printf("{\"cpu_ns\": %.2f, \"millions_per_second\": %.2f, \"hit_ratio\": %.4f}\n",
           (double)(process_nanos() - cpu) / done, done * 1e3 / (double)(ended - started),
           (double)hits / (double)MAX_OF(gets, 1));
}

void bench_update(const struct bench *bench)
{
    perform(bench, bench->keys, true);
}

void bench_throughput(const struct bench *bench)
{
    perform(bench, bench->items, false);
}
