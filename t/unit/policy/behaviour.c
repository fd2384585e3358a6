/* What sets each policy apart. */
#include "base/random.h"
#include "policy/list.h"
#include "policy/nbq.h"
#include "policy/thread.h"
#include "unit/policy/rig.h"

enum {
    LENGTH = 100000,
    KEYS = 2 * LENGTH,
    SMALL = 50, /* items, where a policy is compared with its textbook form */
    ITEMS = 1000,
};

static struct rig rig;
static uint32_t trace[LENGTH];

/* Keys below `keys`, the low ones far more often. */
static uint32_t skewed(uint64_t *random, uint32_t keys)
{
    return (uint32_t)random_below(random, 1 + random_below(random, 1 + random_below(random, keys)));
}

static void trace_skewed(uint32_t keys)
{
    uint64_t random = 1;
    for (size_t i = 0; i < LENGTH; i++)
        trace[i] = skewed(&random, keys);
}

static double misses_over_lru(const char *name, size_t batch)
{
    size_t misses[2];
    for (size_t i = 0; i < 2; i++) {
        rig_open(&rig, policy_find(i ? "lru" : name), ITEMS, 255);
        misses[i] = rig_replay(&rig, trace, LENGTH, KEYS, i ? 1 : batch, NULL);
        rig_close(&rig);
    }
    return (double)misses[0] / (double)misses[1];
}

static void hit_times(size_t index, unsigned times)
{
    while (times-- > 0)
        rig.type->hit(rig.policy, rig_node(index));
}

enum textbook {
    LRU,
    LFU,
    CLOCK
};

static const struct {
    const char *policy;
    enum textbook textbook;
    unsigned ceiling;
} exact[] = {
    {"lru", LRU, 255},          {"lazy-lru", LRU, 255},  {"lfu", LFU, 255},
    {"nbq-clock", CLOCK, 1},    {"nbq-clock", CLOCK, 3}, {"nbq-clock", CLOCK, 60},
    {"static-clock", CLOCK, 1},
};

struct frame {
    uint32_t key;
    size_t hits, used;
};

static size_t textbook_victim(enum textbook textbook, struct frame *frames, size_t *hand)
{
    if (textbook == CLOCK) {
        for (; frames[*hand % SMALL].hits > 0; ++*hand)
            frames[*hand % SMALL].hits--;
        return (*hand)++ % SMALL;
    }
    size_t best = 0;
    for (size_t i = 1; i < SMALL; i++) {
        bool by_hits = textbook == LFU && frames[i].hits != frames[best].hits;
        if (by_hits ? frames[i].hits < frames[best].hits : frames[i].used < frames[best].used)
            best = i;
    }
    return best;
}

START_TEST(victims_are_those_of_the_textbook_algorithm)
{
    static uint32_t victims[LENGTH];
    trace_skewed(4 * SMALL);
    rig_open(&rig, policy_find(exact[_i].policy), SMALL, exact[_i].ceiling);
    size_t misses = rig_replay(&rig, trace, LENGTH, KEYS, 1, victims);
    rig_close(&rig);

    struct frame frames[SMALL] = {0};
    size_t filled = 0, hand = 0, evictions = 0;
    for (size_t i = 0; i < LENGTH; i++) {
        size_t at = 0;
        while (at < filled && frames[at].key != trace[i])
            at++;
        if (at < filled) {
            frames[at].hits += exact[_i].textbook != CLOCK || frames[at].hits < exact[_i].ceiling;
            frames[at].used = i;
            continue;
        }
        if (filled < SMALL) {
            filled++;
        } else {
            at = textbook_victim(exact[_i].textbook, frames, &hand);
            require(victims[evictions++] == frames[at].key);
        }
        frames[at] = (struct frame){.key = trace[i], .used = i};
    }
    ck_assert_uint_eq(misses, SMALL + evictions);
}
END_TEST

START_TEST(nbq_clock_out_of_steps_takes_the_lowest_count)
{
    rig_open(&rig, policy_find("nbq-clock"), 400, 255);
    rig_fill(rig.policy, 400);
    for (size_t i = 0; i < 400; i++)
        hit_times(i, i == 123 ? 100 : 300);
    ck_assert_uint_eq(rig_victim(rig.policy), rig_node(123));
    ck_assert_uint_ge(rig_stats(rig.policy).steps, NBQ_SWEEP_STEPS);
    ck_assert_uint_lt(rig_stats(rig.policy).steps, NBQ_SWEEP_STEPS + NBQ_POP_MAX);
    rig_close(&rig);
}
END_TEST

/* A hit that waited for the lock would hang here. */
START_TEST(lfu_counts_hits_and_overwrites_while_its_lock_is_taken)
{
    rig_open(&rig, policy_find("lfu"), 3, 255);
    rig_fill(rig.policy, 3);
    struct spinlock *lock = &((struct list_policy *)rig.policy)->lock;
    spinlock_lock(lock);
    hit_times(0, 300);
    hit_times(1, 2);
    ck_assert(rig.type->renew(rig.policy, rig_node(2)));
    spinlock_unlock(lock);
    ck_assert_uint_eq(policy_heat(rig.policy, rig_node(1)), 2);
    for (size_t i = 3; i-- > 0;)
        ck_assert_uint_eq(rig_victim(rig.policy), rig_node(i));
    rig_close(&rig);
}
END_TEST

START_TEST(lfu_with_many_readers_still_evicts_a_node_with_the_fewest_hits)
{
    rig_open(&rig, policy_find("lfu"), SMALL, 255);
    rig_fill(rig.policy, SMALL);
    size_t hits[SMALL] = {0};
    uint64_t random = 1;
    for (size_t step = 1; step < LENGTH; step++) {
        thread_own_number = 1 + step % 4;
        size_t index = skewed(&random, SMALL);
        hit_times(index, 1);
        hits[index]++;
        if (step % 2000)
            continue;
        size_t victim = rig_victim(rig.policy) - NODE_FIRST;
        for (size_t other = 0; other < SMALL; other++)
            require(hits[victim] <= hits[other]);
        hits[victim] = 0;
        rig_insert(rig.policy, rig_node(victim), step);
    }
    rig_close(&rig);
}
END_TEST

START_TEST(lfu_out_of_steps_takes_the_fewest_hits_that_it_saw)
{
    rig_open(&rig, policy_find("lfu"), ITEMS, 255);
    rig_fill(rig.policy, ITEMS);
    for (size_t i = 0; i < ITEMS; i++) {
        thread_own_number = 1 + i % 2;
        hit_times(i, i == 123 ? 2 : 3);
    }
    ck_assert_uint_eq(rig_victim(rig.policy), rig_node(123));
    ck_assert_uint_lt(rig_stats(rig.policy).steps, ITEMS * 2 / 3);
    rig_close(&rig);
}
END_TEST

static const char *const lazy_deleters[] = {"nbq-clock", "nbq-adaptive", "bag-lru"};

/* One node has no hit. If a purge aged the others, an older one would be the victim. */
START_TEST(a_purge_ages_no_node)
{
    enum {
        UNHIT = 30
    };
    rig_open(&rig, policy_find(lazy_deleters[_i]), SMALL, 255);
    rig_fill(rig.policy, SMALL);
    for (size_t i = 0; i < SMALL; i++)
        ck_assert(i == UNHIT || rig.type->renew(rig.policy, rig_node(i)));
    for (size_t i = 0; i < 5; i++)
        rig.type->purge(rig.policy, SMALL);
    ck_assert_uint_eq(rig_victim(rig.policy), rig_node(UNHIT));
    rig_close(&rig);
}
END_TEST

static const char *const inheritors[] = {"nbq-clock", "nbq-adaptive", "lfu"};

START_TEST(a_moved_item_keeps_its_count)
{
    rig_open(&rig, policy_find(inheritors[_i]), 3, 255);
    rig_fill(rig.policy, 2);
    for (size_t i = 0; i < 3; i++) /* twice for the item that moves, once for the other */
        ck_assert(rig.type->renew(rig.policy, rig_node(i % 2)));
    node_id to = rig_node(2);
    ck_assert(rig.type->remove(rig.policy, rig_node(0)));
    if (rig.type->inherit(rig.policy, to, rig_node(0)))
        rig.type->commit(rig.policy, &to, 1);
    ck_assert_uint_eq(rig_victim(rig.policy), rig_node(1));
    rig_close(&rig);
}
END_TEST

static const char *const place_keepers[] = {"lru", "lazy-lru", "lfu", "static-clock", "bag-lru"};

START_TEST(a_moved_item_keeps_its_place)
{
    rig_open(&rig, policy_find(place_keepers[_i]), (size_t)2 * SMALL, 255);
    rig_fill(rig.policy, SMALL);
    for (size_t i = 0; i < SMALL; i += 7) {
        ck_assert(rig.type->remove(rig.policy, rig_node(i)));
        ck_assert(!rig.type->inherit(rig.policy, rig_node(SMALL + i), rig_node(i)));
    }
    for (size_t i = 0; i < SMALL; i++)
        ck_assert_uint_eq(rig_victim(rig.policy), rig_node(i % 7 ? i : SMALL + i));
    rig_close(&rig);
}
END_TEST

START_TEST(bag_lru_misses_as_lru_does)
{
    trace_skewed(10 * ITEMS);
    ck_assert_double_eq_tol(misses_over_lru("bag-lru", 1), 1, 0.005);
}
END_TEST

START_TEST(bag_lru_cleaner_orders_hits_without_inserts_and_spares_the_evictor)
{
    rig_open(&rig, policy_find("bag-lru"), SMALL, 255);
    rig_fill(rig.policy, SMALL);
    for (size_t i = SMALL; i-- > 0;) {
        hit_times(i, 1);
        for (size_t calls = 0; calls < 10; calls++)
            rig.type->maintain(rig.policy);
    }
    for (size_t i = SMALL; i-- > 0;)
        ck_assert_uint_eq(rig_victim(rig.policy), rig_node(i));
    ck_assert_uint_lt(rig_stats(rig.policy).steps, 2 * SMALL - 5);
    rig_close(&rig);
}
END_TEST

START_TEST(bag_lru_outlives_its_bag_numbers)
{
    rig_open(&rig, policy_find("bag-lru"), SMALL, 255);
    rig_fill(rig.policy, SMALL);
    for (size_t i = 0; i < 70000; i++) { /* each insert fills a bag */
        require(rig_victim(rig.policy) == rig_node(i % SMALL));
        rig_insert(rig.policy, rig_node(i % SMALL), i);
    }
    rig_close(&rig);
}
END_TEST

START_TEST(static_clock_pays_for_the_worst_case_once_and_gives_back_the_rest)
{
    enum {
        WORST = 64000,
        PREPAID = WORST * 4 + WORST / 8
    };
    rig_open(&rig, policy_find("static-clock"), WORST, 255);
    ck_assert_int_eq(rig.budget.used, PREPAID);
    rig_fill(rig.policy, WORST / 4 * 3);
    ck_assert_int_eq(rig.budget.used, PREPAID);

    while (rig_victim(rig.policy) != NODE_NONE)
        continue;
    rig_fill(rig.other, WORST / 4 * 3);
    ck_assert_int_gt(rig.budget.used, PREPAID);
    while (rig.type->maintain(rig.policy))
        continue;
    ck_assert_int_eq(rig.budget.used, PREPAID);
    rig_close(&rig);
}
END_TEST

static const size_t batches[] = {1, 16};

START_TEST(nbq_adaptive_keeps_its_working_set_through_scans)
{
    /* Half a cache of keys, four times over; then two caches of keys that come twice in a row. */
    for (uint32_t i = 0; i < LENGTH; i++)
        trace[i] = i % (6 * ITEMS) < 2 * ITEMS ? i % (ITEMS / 2) : ITEMS + i / 2;
    ck_assert_double_lt(misses_over_lru("nbq-adaptive", batches[_i]), 0.83); /* 0.81 at best */
}
END_TEST

START_TEST(nbq_adaptive_beats_lru_on_skewed_keys)
{
    trace_skewed(20 * ITEMS);
    ck_assert_double_lt(misses_over_lru("nbq-adaptive", batches[_i]), 0.95);
}
END_TEST

START_TEST(nbq_adaptive_lengthens_probation_when_only_recency_counts)
{
    /* Each key comes back once, within half a cache. A probation of 10% misses most of those. */
    uint64_t random = 1;
    for (uint32_t i = 0; i < LENGTH; i++)
        trace[i] = ITEMS + i / 2 - (i % 2 ? (uint32_t)random_below(&random, ITEMS / 2) : 0);
    ck_assert_double_lt(misses_over_lru("nbq-adaptive", batches[_i]), 1.03);
}
END_TEST

START_TEST(nbq_adaptive_charges_for_ghosts_only_while_it_has_items)
{
    enum {
        MANY = 400000
    };
    rig_open(&rig, policy_find("nbq-adaptive"), MANY, 255);
    rig_fill(rig.policy, MANY);
    ck_assert_int_eq(rig.budget.used, 0);
    node_id victims[POLICY_BATCH_MAX];
    rig_victim(rig.policy);
    ck_assert_int_ge(rig.budget.used, 2 * MANY);
    ck_assert_int_le(rig.budget.used, 5 * MANY / 2);
    while (rig_evict(rig.policy, victims, POLICY_BATCH_MAX) > 0)
        continue;
    rig.type->maintain(rig.policy);
    ck_assert_int_eq(rig.budget.used, 0);
    rig_close(&rig);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("behaviour");
    TCase *tests = suite_add_case(suite, "policies");
    tcase_add_loop_test(tests, victims_are_those_of_the_textbook_algorithm, 0, COUNT_OF(exact));
    tcase_add_test(tests, nbq_clock_out_of_steps_takes_the_lowest_count);
    tcase_add_test(tests, lfu_counts_hits_and_overwrites_while_its_lock_is_taken);
    tcase_add_test(tests, lfu_with_many_readers_still_evicts_a_node_with_the_fewest_hits);
    tcase_add_test(tests, lfu_out_of_steps_takes_the_fewest_hits_that_it_saw);
    tcase_add_loop_test(tests, a_purge_ages_no_node, 0, COUNT_OF(lazy_deleters));
    tcase_add_loop_test(tests, a_moved_item_keeps_its_count, 0, COUNT_OF(inheritors));
    tcase_add_loop_test(tests, a_moved_item_keeps_its_place, 0, COUNT_OF(place_keepers));
    tcase_add_test(tests, bag_lru_misses_as_lru_does);
    tcase_add_test(tests, bag_lru_cleaner_orders_hits_without_inserts_and_spares_the_evictor);
    tcase_add_test(tests, bag_lru_outlives_its_bag_numbers);
    tcase_add_test(tests, static_clock_pays_for_the_worst_case_once_and_gives_back_the_rest);
    tcase_add_loop_test(tests, nbq_adaptive_keeps_its_working_set_through_scans, 0, 2);
    tcase_add_loop_test(tests, nbq_adaptive_beats_lru_on_skewed_keys, 0, 2);
    tcase_add_loop_test(tests, nbq_adaptive_lengthens_probation_when_only_recency_counts, 0, 2);
    tcase_add_test(tests, nbq_adaptive_charges_for_ghosts_only_while_it_has_items);
    return suite;
}
