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

struct stage {
    const struct policy_type *type;
    struct policy *policy;
    _Atomic node_id *node_of; /* by key */
    uint32_t *key_of;         /* by node */
    pthread_barrier_t start;
    _Atomic bool over;
};

struct actor {
    _Alignas(CACHE_LINE) pthread_t thread;
    struct stage *stage;
    const uint32_t *requests;
    size_t count, gets, hits;
    int64_t started, ended;
    node_id spare[POLICY_BATCH_MAX], pending[POLICY_BATCH_MAX];
    size_t spares, taken, waiting;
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

static void refill_spares(struct actor *actor)
{
    struct stage *stage = actor->stage;
    if (actor->waiting > 0)
        stage->type->commit(stage->policy, actor->pending, actor->waiting);
    actor->waiting = actor->taken = 0;
    do
        actor->spares = stage->type->evict(stage->policy, actor->spare, POLICY_BATCH_MAX);
    while (actor->spares == 0);
    for (size_t i = 0; i < actor->spares; i++) {
        uint32_t key = stage->key_of[actor->spare[i]];
        store_relaxed(&stage->node_of[key], NODE_NONE);
        if (stage->type->evicted)
            stage->type->evicted(stage->policy, actor->spare[i], hash_of(key));
    }
}

static void add(struct actor *actor, uint32_t key)
{
    struct stage *stage = actor->stage;
    if (actor->taken == actor->spares)
        refill_spares(actor);
    node_id node = actor->spare[actor->taken], none = NODE_NONE;
    if (!atomic_compare_exchange_strong(&stage->node_of[key], &none, node))
        return;
    actor->taken++;
    stage->key_of[node] = key;
    if (stage->type->insert(stage->policy, node, hash_of(key)))
        actor->pending[actor->waiting++] = node;
}

static void *act(void *argument)
{
    struct actor *actor = argument;
    struct stage *stage = actor->stage;
    pthread_barrier_wait(&stage->start);
    actor->started = clock_precise();
    for (size_t i = 0; i < actor->count; i++) {
        uint32_t request = actor->requests[i], key = request & ~IS_ADD;
        node_id node = load_relaxed(&stage->node_of[key]);
        actor->gets += !(request & IS_ADD);
        if (node && !(request & IS_ADD)) {
            stage->type->hit(stage->policy, node);
            actor->hits++;
        } else if (!node && request & IS_ADD) {
            add(actor, key);
        }
    }
    actor->ended = clock_precise();
    return NULL;
}

/* The same with the look-ups done beforehand, so that only the hits are timed. */
static void *act_on_nodes(void *argument)
{
    struct actor *actor = argument;
    struct stage *stage = actor->stage;
    pthread_barrier_wait(&stage->start);
    actor->started = clock_precise();
    for (size_t i = 0; i < actor->count; i++)
        stage->type->hit(stage->policy, actor->requests[i]);
    actor->ended = clock_precise();
    actor->gets = actor->hits = actor->count;
    return NULL;
}

static void *maintain(void *argument)
{
    struct stage *stage = argument;
    while (stage->type->maintain && !stage->over) {
        stage->type->maintain(stage->policy);
        nanosleep(&(struct timespec){.tv_nsec = MAINTAIN_NANOS}, NULL);
    }
    return NULL;
}

/* Fills the policy with the lowest keys, the popular ones under Zipf, in random order. */
static void set_stage(struct stage *stage, const struct bench *bench, size_t items)
{
    static struct budget budget;
    stage->type = bench->policy;
    stage->node_of = map_array(MAX_OF(bench->keys, items), sizeof *stage->node_of);
    stage->key_of = map_array(NODE_FIRST + items, sizeof *stage->key_of);
    stage->policy = bench_need(stage->type->create(&(struct policy_config){
        .nodes = map_array(NODE_FIRST + items, stage->type->node_size),
        .instance = 1,
        .max_items = items,
        .max_items_total = items,
        .threads = bench->threads,
        .clock_max = UINT8_MAX,
        .budget = &budget,
    }));
    uint32_t *keys = stage->key_of + NODE_FIRST;
    uint64_t random = ~bench->seed;
    for (uint32_t key = 0; key < items; key++) {
        size_t place = random_below(&random, key + 1);
        keys[key] = keys[place];
        keys[place] = key;
    }
    for (node_id node = NODE_FIRST; node < NODE_FIRST + items; node++) {
        store_relaxed(&stage->node_of[stage->key_of[node]], node);
        if (stage->type->insert(stage->policy, node, hash_of(stage->key_of[node])))
            stage->type->commit(stage->policy, &node, 1);
    }
}

static void start(pthread_t *thread, void *(*role)(void *), void *argument)
{
    bench_need(pthread_create(thread, NULL, role, argument) ? NULL : thread);
}

static void perform(const struct bench *bench, size_t items, bool hits_only)
{
    static struct stage stage;
    static struct actor actors[BENCH_THREADS_MAX];
    set_stage(&stage, bench, items);
    uint32_t *requests = map_array(bench->requests, sizeof *requests);
    uint64_t random = bench->seed;
    for (size_t i = 0; i < bench->requests; i++) {
        uint32_t key = popularity_sample(&bench->popularity, &random);
        bool is_add = random_below(&random, 100) >= BENCH_GET_PERCENT;
        requests[i] = hits_only ? load_relaxed(&stage.node_of[key]) : key | (is_add ? IS_ADD : 0);
    }

    pthread_t cleaner;
    size_t share = bench->requests / bench->threads, gets = 0, hits = 0;
    pthread_barrier_init(&stage.start, NULL, bench->threads + 1);
    for (size_t i = 0; i < bench->threads; i++) {
        actors[i] =
            (struct actor){.stage = &stage, .requests = requests + i * share, .count = share};
        start(&actors[i].thread, hits_only ? act_on_nodes : act, &actors[i]);
    }
    start(&cleaner, maintain, &stage);
    int64_t cpu = process_nanos(), started = INT64_MAX, ended = 0;
    pthread_barrier_wait(&stage.start);
    for (size_t i = 0; i < bench->threads; i++) {
        pthread_join(actors[i].thread, NULL);
        started = MIN_OF(started, actors[i].started);
        ended = MAX_OF(ended, actors[i].ended);
        gets += actors[i].gets;
        hits += actors[i].hits;
    }
    stage.over = true;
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
