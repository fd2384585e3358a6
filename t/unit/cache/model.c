/* Random operations against a plain map. Each thread writes only its own keys, so it knows what
 * each of them must be; all threads share the shards, the pages and the upkeep thread. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/race.h"
#include "base/random.h"
#include "unit/cache/fixture.h"

enum {
    THREADS = 4,
    KEYS = 1500, /* for each thread */
    PHASES = 4,
    OPERATIONS = 4000, /* in a phase */
    LENGTH_MAX = 96 * KB,
};

struct known {
    char *value; /* NULL: absent */
    uint32_t length;
    uint32_t flags;
    cache_time expires;
    uint64_t cas;
};

struct actor {
    pthread_t thread;
    struct cache_session *session;
    unsigned id, phase;
    bool may_forget;
    uint64_t random, hits;
    const char *fault;
    struct known map[KEYS];
    char buffer[LENGTH_MAX];
};

static struct actor actors[THREADS];

static void require(struct actor *actor, bool holds, const char *fault)
{
    if (!holds && !actor->fault)
        actor->fault = fault;
}

static void forget(struct known *known)
{
    free(known->value);
    known->value = NULL;
}

/* Squares the map with whether an operation that began at `began` found the item. */
static bool observe(struct actor *actor, struct known *known, bool found, cache_time began)
{
    if (found)
        require(actor, known->value && (!known->expires || known->expires > began),
                "an item is back from the dead");
    else if (known->value && !actor->may_forget)
        require(actor, known->expires && known->expires <= cache_now(cache), "an item is lost");
    if (!found)
        forget(known);
    return known->value;
}

/* Phases alternate between small and large values, which makes pages move. */
static uint32_t random_length(struct actor *actor)
{
    unsigned bits = actor->phase % 2 ? 9 + random_below(&actor->random, 5) : 8;
    if (random_below(&actor->random, 100) == 0)
        bits = 16;
    return random_below(&actor->random, 1 << bits);
}

static cache_time random_expiry(struct actor *actor)
{
    return random_below(&actor->random, 4) ? CACHE_NEVER
                                           : cache_now(cache) + random_below(&actor->random, 3);
}

static void do_get(struct actor *actor, struct known *known, const struct cache_key *key)
{
    cache_time began = cache_now(cache);
    struct cache_item item;
    int64_t length = read_whole(actor->session, key, actor->buffer, &item);
    if (!observe(actor, known, length >= 0, began))
        return;
    actor->hits++;
    require(actor, length == known->length && !memcmp(actor->buffer, known->value, length),
            "a value is wrong");
    require(actor,
            item.flags == known->flags && item.cas == known->cas && item.expires == known->expires,
            "an item's flags, CAS number or expiry time are wrong");
}

static void apply_store(struct known *known, const struct cache_store *store, uint64_t cas)
{
    bool joined = store->mode == CACHE_APPEND || store->mode == CACHE_PREPEND;
    uint32_t kept = joined ? known->length : 0;
    char *value = malloc(kept + store->length + 1);
    if (kept)
        memcpy(value + (store->mode == CACHE_PREPEND ? store->length : 0), known->value, kept);
    memcpy(value + (store->mode == CACHE_APPEND ? kept : 0), store->value, store->length);
    forget(known);
    *known = (struct known){value, kept + store->length, joined ? known->flags : store->flags,
                            joined ? known->expires : store->expires, cas};
}

static void do_store(struct actor *actor, struct known *known, const struct cache_key *key)
{
    unsigned choice = random_below(&actor->random, 12);
    struct cache_store store = {.value = actor->buffer,
                                .length = random_length(actor),
                                .flags = choice % 2 ? random_next(&actor->random) : 0,
                                .expires = random_expiry(actor),
                                .mode = choice <= CACHE_PREPEND ? choice : CACHE_SET,
                                .compare = choice >= 10,
                                .cas = known->cas + choice % 2};
    if (known->length + store.length > LENGTH_MAX)
        store.length = 0;
    make_value(actor->buffer, store.length, random_next(&actor->random));
    cache_time began = cache_now(cache);
    struct cache_stored made;
    enum cache_result result = cache_store(actor->session, key, &store, &made);
    require(actor, result != CACHE_NO_MEMORY && result != CACHE_TOO_LARGE, "a store is refused");

    bool stored = result == CACHE_OK;
    if (store.compare && observe(actor, known, result != CACHE_NOT_FOUND, began))
        require(actor, stored == (store.cas == known->cas), "a comparison went the wrong way");
    else if (store.mode != CACHE_SET)
        observe(actor, known, stored != (store.mode == CACHE_ADD), began);
    if (stored && !actor->fault) {
        require(actor, made.cas > known->cas, "a key's CAS number does not rise");
        apply_store(known, &store, made.cas);
    }
}

static void do_delete(struct actor *actor, struct known *known, const struct cache_key *key)
{
    cache_time began = cache_now(cache);
    observe(actor, known, cache_delete(actor->session, key, &(struct cache_delete){0}) == CACHE_OK,
            began);
    forget(known);
}

static void do_touch(struct actor *actor, struct known *known, const struct cache_key *key)
{
    struct cache_fetch touch = {.touch = true, .expires = random_expiry(actor), .no_value = true};
    struct cache_read read;
    cache_time began = cache_now(cache);
    if (observe(actor, known, cache_fetch(actor->session, key, &touch, &read) == CACHE_OK, began))
        known->expires = touch.expires;
}

static void *act(void *argument)
{
    static void (*const steps[])(struct actor *, struct known *, const struct cache_key *) = {
        do_get,   do_get,   do_get,   do_get,    do_store,
        do_store, do_store, do_store, do_delete, do_touch};
    struct actor *actor = argument;
    race_seed(actor->random, 64);
    for (unsigned done = 0; done < OPERATIONS && !actor->fault; done++) {
        unsigned at = random_below(&actor->random, 1 + random_below(&actor->random, KEYS));
        struct numbered_key key;
        numbered_key_init(&key, actor->session, at * THREADS + actor->id);
        steps[random_below(&actor->random, COUNT_OF(steps))](actor, &actor->map[at], &key.key);
        if (done % 64 == 0)
            pass_millis(16);
    }
    return NULL;
}

static void run_phase(unsigned phase)
{
    for (struct actor *actor = actors; actor < actors + THREADS; actor++) {
        actor->phase = phase;
        ck_assert_int_eq(pthread_create(&actor->thread, NULL, act, actor), 0);
    }
    for (struct actor *actor = actors; actor < actors + THREADS; actor++)
        pthread_join(actor->thread, NULL);
    for (struct actor *actor = actors; actor < actors + THREADS; actor++)
        ck_assert_msg(!actor->fault, "%s", actor->fault);
    fixture_audit();
}

static void forget_all(void)
{
    for (struct actor *actor = actors; actor < actors + THREADS; actor++)
        for (unsigned at = 0; at < KEYS; at++)
            forget(&actor->map[at]);
}

/* NBQ_SEED picks other histories. */
static void run_model(int policy, unsigned megabytes, double growth_factor, bool may_forget)
{
    struct cache_config config = fixture_config(megabytes);
    config.policy = policy_types[policy];
    config.growth_factor = growth_factor;
    config.threads = THREADS;
    config.manual_upkeep = false;
    fixture_open(&config);
    const char *seed = getenv("NBQ_SEED");
    for (unsigned id = 0; id < THREADS; id++)
        actors[id] = (struct actor){.session = cache_session_create(cache),
                                    .id = id,
                                    .may_forget = may_forget,
                                    .random = (seed ? strtoull(seed, NULL, 10) : 0) * THREADS + id};
    for (unsigned phase = 0; phase < PHASES; phase++)
        run_phase(phase);
    cache_flush(cache, CACHE_PAST);
    forget_all();
    run_phase(PHASES);
    forget_all();
    ck_assert_uint_gt(actors[0].hits, OPERATIONS / 10);
    ck_assert_uint_gt(counter(CACHE_RECLAIMED), 0);
}

START_TEST(a_full_cache_forgets_but_is_never_wrong)
{
    run_model(_i / 2, 2, _i % 2 ? 1.25 : 2, true);
    ck_assert_uint_gt(counter(CACHE_EVICTIONS), 1000);
    ck_assert_uint_gt(counter(CACHE_SLABS_MOVED), 10);
    ck_assert_uint_gt(counter(CACHE_REASSIGN_RESCUES), 100);
    fixture_close();
}
END_TEST

START_TEST(a_cache_with_room_equals_the_map)
{
    run_model(_i, 64, 2, false);
    fixture_close();
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("cache model");
    TCase *tests = suite_add_case(suite, "several threads");
    tcase_add_loop_test(tests, a_full_cache_forgets_but_is_never_wrong, 0, POLICY_COUNT * 2);
    tcase_add_loop_test(tests, a_cache_with_room_equals_the_map, 0, POLICY_COUNT);
    return suite;
}
