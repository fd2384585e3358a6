/* Many threads make every kind of call on a few hot keys and many cold ones, while time passes, the
 * sizes of values shift, the limit changes and flushes come. Then the history is checked.
 *
 * NBQ_STRESS is the number of histories for each test, NBQ_SEED the first one's seed, and
 * NBQ_POLICY the one policy to try. A seed fixes the choices, but not the threads' timing. */
#include <inttypes.h>
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/race.h"
#include "base/random.h"
#include "stress/recorder.h"

enum {
    THREADS = 24,
    HOT_KEYS = 4,
    EVENTS_MAX = 100000,
    EXTRA_HISTORIES = 30,
    CHORE_EVERY = 32, /* calls */
    CHORE_MILLIS = 16,
    INSIST_EVERY = 32 * CHORE_EVERY,
    INSISTED_SLICES = 16,
    PATIENCE_SECONDS = 2, /* on a busy machine yields are slow: after this they stop */
};

static const struct phase {
    unsigned calls;
    unsigned new_percent; /* of calls: sets of a new key */
    unsigned recent_keys; /* that half of the other calls go to */
    uint32_t length;
    unsigned megabytes;   /* of a cache that is full */
    unsigned flush_every; /* chores */
} phases[] = {
    {.calls = 16000, .new_percent = 75, .recent_keys = 4000, .length = 40, .megabytes = 2},
    {.calls = 6000, .new_percent = 30, .recent_keys = 3000, .length = 4 * KB, .megabytes = 2},
    {.calls = 2000, .new_percent = 20, .recent_keys = 150, .length = 24 * KB, .megabytes = 3},
    {.calls = 2000, .new_percent = 10, .recent_keys = 100, .length = 40 * KB, .megabytes = 2},
    {.calls = 4000, .new_percent = 40, .recent_keys = 1500, .length = 2 * KB, .megabytes = 2},
    {.calls = 4000, .recent_keys = 30, .length = 200, .megabytes = 2, .flush_every = 4},
};

enum disk {
    DISK_NONE,
    DISK_SOUND,  /* read through io_uring, where that is allowed */
    DISK_FAULTY, /* some reads and writes are slow, fail, are lost or are corrupted */
};

struct actor {
    pthread_t thread;
    unsigned odds; /* against a yield at a race point */
    struct recorder recorder;
};

static struct {
    bool full;
    enum disk disk;
    bool recached; /* a value has come back from the disk to memory */
    int64_t deadline;
    pthread_barrier_t start;
    _Atomic unsigned calls, keys;

    pthread_mutex_t timing; /* guards the clock, flushes and: */
    cache_time flush_due;
    unsigned chores;

    pthread_mutex_t upkeep; /* guards cache_upkeep() and: */
    uint64_t index_peak;
    bool index_shrank;
} run = {.timing = PTHREAD_MUTEX_INITIALIZER, .upkeep = PTHREAD_MUTEX_INITIALIZER};

static const struct phase *phase_of(unsigned call)
{
    for (const struct phase *phase = phases; phase < phases + COUNT_OF(phases); phase++) {
        if (call < phase->calls)
            return phase;
        call -= phase->calls;
    }
    return NULL;
}

/* A delayed flush is an event around the tick that reaches its time. */
static void pass_time_and_flush(struct recorder *recorder, const struct phase *phase)
{
    pthread_mutex_lock(&run.timing);
    struct event tick = {.kind = EVENT_FLUSH};
    recorder_begin(recorder, &tick);
    pass_millis(CHORE_MILLIS);
    recorder_end(recorder);
    if (run.flush_due && run.flush_due <= tick.latest) {
        *recorder_new_event(EVENT_FLUSH, 0) = tick;
        run.flush_due = 0;
    }
    if (phase->flush_every && ++run.chores % phase->flush_every == 0) {
        recorder_begin(recorder, recorder_new_event(EVENT_FLUSH, 0));
        cache_flush(cache, CACHE_PAST);
        recorder_end(recorder);
        run.flush_due = cache_now(cache) + 1;
        cache_flush(cache, run.flush_due);
    }
    pthread_mutex_unlock(&run.timing);
}

/* If every thread waited its turn here, few would be left to race. */
static void keep_up(struct recorder *recorder, const struct phase *phase, bool insist)
{
    if ((insist ? pthread_mutex_lock : pthread_mutex_trylock)(&run.upkeep) != 0)
        return;
    if (run.full && !cache_set_limit(cache, (uint64_t)phase->megabytes * MB))
        ck_abort_msg("the limit cannot be changed");
    struct event call = {0};
    recorder_begin(recorder, &call);
    for (unsigned slices = insist ? INSISTED_SLICES : 1; slices && cache_upkeep(cache);)
        slices--;
    recorder_end(recorder);
    uint64_t index_bytes = current_stats().index_bytes;
    run.index_shrank |= index_bytes < run.index_peak;
    run.index_peak = MAX_OF(run.index_peak, index_bytes);
    pthread_mutex_unlock(&run.upkeep);
}

static void make_call(struct recorder *recorder, const struct phase *phase)
{
    uint64_t *random = &recorder->random;
    unsigned keys = load_relaxed(&run.keys);
    if (random_below(random, 100) < phase->new_percent)
        recorder_set(recorder, atomic_fetch_add_explicit(&run.keys, 1, memory_order_relaxed),
                     phase->length);
    else if (random_below(random, 2))
        recorder_any(recorder, random_below(random, HOT_KEYS), phase->length);
    else
        recorder_any(recorder, keys - random_below(random, MIN_OF(keys, phase->recent_keys)),
                     phase->length);
}

static void *act(void *argument)
{
    struct actor *actor = argument;
    struct recorder *recorder = &actor->recorder;
    recorder_enter(recorder, run.disk);
    race_seed(random_next(&recorder->random), actor->odds);
    pthread_barrier_wait(&run.start);
    for (;;) {
        unsigned call = atomic_fetch_add_explicit(&run.calls, 1, memory_order_relaxed);
        const struct phase *phase = phase_of(call);
        if (!phase)
            break;
        if (clock_precise() > run.deadline)
            race_seed(0, 0);
        if (call % CHORE_EVERY == 0)
            pass_time_and_flush(recorder, phase);
        if (call % CHORE_EVERY == CHORE_EVERY / 2)
            keep_up(recorder, phase, call % INSIST_EVERY < CHORE_EVERY);
        make_call(recorder, phase);
    }
    recorder_leave(recorder);
    return NULL;
}

static uint64_t setting(const char *name, uint64_t otherwise)
{
    const char *text = getenv(name);
    return text ? strtoull(text, NULL, 10) : otherwise;
}

static void open_with_disk(struct cache_config *config)
{
    char path[] = "nbq-linearizability-XXXXXX";
    int fd = mkstemp(path);
    ck_assert_int_ge(fd, 0);
    close(fd);
    config->disk.paths[config->disk.path_count++] = (struct cache_disk_path){path, 6 * MB};
    config->disk.knobs[CACHE_DISK_ITEM_SIZE] = 100;
    config->disk.knobs[CACHE_DISK_ITEM_AGE] = 0; /* so that the hot keys go to disk too */
    config->disk.knobs[CACHE_DISK_LOW_TTL] = 2;
    config->disk.fault_one_in = run.disk == DISK_FAULTY ? 50 : 0;
    struct buffer error = {0};
    cache = cache_create(config);
    bool opened = cache && cache_disk_open(cache, &config->disk, &error) && cache_disk_start(cache);
    unlink(path);
    buffer_free(&error);
    ck_assert(opened);
    session = cache_session_create(cache);
}

static void open_cache(int policy, bool full, uint64_t seed)
{
    struct cache_config config = fixture_config(full ? 3 : 128);
    config.policy = policy_types[policy];
    config.max_value = HISTORY_VALUE_MAX;
    config.growth_factor = (seed + policy) % 2 ? 1.25 : 2;
    config.threads = seed / 2 % 2 ? THREADS : 1; /* one makes the batches long */
    config.clock_max = seed / 4 % 2 ? 1 : UINT8_MAX;
    config.seed = seed;
    config.on_eviction = recorder_note_eviction;
    if (run.disk)
        open_with_disk(&config);
    else
        fixture_open(&config);
    cache_report_evictions(cache, true);
}

static void record_history(bool full, uint64_t seed)
{
    static struct actor actors[THREADS];
    run.full = full;
    run.deadline =
        getenv("NBQ_STRESS") ? INT64_MAX : clock_precise() + PATIENCE_SECONDS * NANOS_PER_SECOND;
    run.flush_due = run.chores = run.index_peak = 0;
    store_relaxed(&run.calls, 0);
    store_relaxed(&run.keys, HOT_KEYS);
    pthread_barrier_init(&run.start, NULL, THREADS);
    for (unsigned id = 0; id < THREADS; id++) {
        /* Some threads yield often and so sleep through much; others race ahead. */
        actors[id] = (struct actor){.odds = 4U << id % 4};
        actors[id].recorder.session = cache_session_create(cache);
        actors[id].recorder.random = random_next(&seed);
        ck_assert_ptr_nonnull(actors[id].recorder.session);
        ck_assert_int_eq(pthread_create(&actors[id].thread, NULL, act, &actors[id]), 0);
    }
    for (unsigned id = 0; id < THREADS; id++)
        pthread_join(actors[id].thread, NULL);
    pthread_barrier_destroy(&run.start);
}

static void assert_disk_coverage(void)
{
    struct cache_disk_stats disk;
    cache_disk_stats(cache, &disk);
    ck_assert_uint_gt(disk.counters[CACHE_DISK_HITS], 200);
    run.recached |= disk.counters[CACHE_DISK_RECACHED] > 0;
    ck_assert_uint_gt(disk.counters[CACHE_DISK_RESCUES], 0);
    ck_assert_int_eq(disk.counters[CACHE_DISK_MISSES] > 0, run.disk == DISK_FAULTY);
}

static void assert_coverage(bool full)
{
    ck_assert_uint_gt(counter(CACHE_GET_HITS), 1000);
    ck_assert_uint_gt(counter(CACHE_CAS_HITS), 20);
    ck_assert_uint_gt(counter(CACHE_INCR_HITS), 50);
    ck_assert_uint_gt(counter(CACHE_GET_EXPIRED), 10);
    ck_assert_uint_gt(counter(CACHE_GET_FLUSHED), 10);
    ck_assert_uint_gt(counter(CACHE_CRAWLER_RECLAIMED), 100);
    ck_assert_uint_gt(current_stats().index_resizes, 100);
    if (run.disk) {
        assert_disk_coverage();
    } else if (full) {
        ck_assert_uint_gt(counter(CACHE_EVICTIONS), 1000);
        ck_assert_uint_gt(counter(CACHE_SLABS_MOVED), 20);
        ck_assert_uint_gt(counter(CACHE_REASSIGN_RESCUES), 100);
    } else {
        ck_assert_uint_eq(counter(CACHE_EVICTIONS), 0);
        ck_assert_uint_eq(counter(CACHE_STORE_NO_MEMORY), 0);
    }
}

/* These happen in most histories, but not in all. Further ones are checked until they have. */
static const char *not_yet_covered(bool full)
{
    if (run.disk)
        return run.recached ? NULL : "no value comes back from the disk";
    return !full || run.index_shrank ? NULL : "the index never shrinks";
}

static void check_histories(int policy, bool full)
{
    uint64_t first = setting("NBQ_SEED", 0), histories = setting("NBQ_STRESS", 1);
    run.recached = false;
    for (uint64_t seed = first; seed < first + histories || not_yet_covered(full); seed++) {
        ck_assert_msg(seed < first + histories + EXTRA_HISTORIES, "%s", not_yet_covered(full));
        struct event *events = recorder_start_history(EVENTS_MAX);
        open_cache(policy, full, seed);
        record_history(full, seed);
        struct verdict verdict = history_check(events, recorder_event_count(), stderr);
        free(events);
        ck_assert_msg(!verdict.fault, "%s, seed %" PRIu64 ": %s", policy_types[policy]->name, seed,
                      verdict.fault);
        assert_coverage(full);
        ck_assert_uint_gt(verdict.overlapped, 0);
        fixture_audit();
        printf("history %s seed %" PRIu64 " events %zu overlapped %" PRIu64 " retries %" PRIu64
               " evictions %" PRIu64 " pages %" PRIu64 " rescues %" PRIu64 " resizes %" PRIu64
               " guesses %" PRIu64 "\n",
               policy_types[policy]->name, seed, recorder_event_count(), verdict.overlapped,
               counter(CACHE_READ_RETRIES), counter(CACHE_EVICTIONS), counter(CACHE_SLABS_MOVED),
               counter(CACHE_REASSIGN_RESCUES), current_stats().index_resizes, verdict.guesses);
        fflush(stdout);
        cache_destroy(cache);
    }
}

START_TEST(a_full_cache_loses_only_what_it_reports_as_evicted)
{
    check_histories(_i, true);
}
END_TEST

START_TEST(a_cache_with_room_loses_nothing)
{
    check_histories(_i, false);
}
END_TEST

START_TEST(a_disk_tier_loses_only_what_it_reports)
{
    for (run.disk = DISK_SOUND; run.disk <= DISK_FAULTY; run.disk++)
        check_histories(_i, true);
    run.disk = DISK_NONE;
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("linearizability");
    int first = 0, end = POLICY_COUNT;
    const char *name = getenv("NBQ_POLICY");
    if (name) {
        while (first < POLICY_COUNT && policy_types[first] != policy_find(name))
            first++;
        end = MIN_OF(first + 1, POLICY_COUNT);
    }
    tcase_add_loop_test(suite_add_case(suite, "full"),
                        a_full_cache_loses_only_what_it_reports_as_evicted, first, end);
    /* The policy decides nothing while there is room, so a short run tries one. */
    tcase_add_loop_test(suite_add_case(suite, "roomy"), a_cache_with_room_loses_nothing, first,
                        getenv("NBQ_STRESS") ? end : MIN_OF(first + 1, end));
    tcase_add_loop_test(suite_add_case(suite, "disk"), a_disk_tier_loses_only_what_it_reports,
                        first, getenv("NBQ_STRESS") ? end : MIN_OF(first + 1, end));
    return suite;
}
