/* The contract of policy/policy.h, for every policy. */
#include <stdlib.h>

#include "base/random.h"
#include "unit/policy/rig.h"

enum {
    FEW = 100,
    MANY = 20000 /* more than one sweep may look at */
};

static struct rig rig;
static size_t evict_calls; /* of rig_evict(), by the last expect_holds() */

/* Evicts all, and checks that the victims are each node for which `held` is true, once. */
static void expect_holds(struct policy *policy, bool (*held)(size_t index))
{
    bool *seen = calloc(MANY, sizeof *seen);
    require(seen);
    node_id victims[POLICY_BATCH_MAX];
    evict_calls = 1;
    for (size_t count, wanted = 1; (count = rig_evict(policy, victims, wanted)); evict_calls++) {
        for (size_t i = 0; i < count; i++) {
            size_t index = victims[i] - NODE_FIRST;
            require(index < rig.items && !seen[index]);
            seen[index] = true;
        }
        wanted = wanted % POLICY_BATCH_MAX + 1;
    }
    for (size_t i = 0; i < rig.items; i++)
        require(seen[i] == held(i));
    ck_assert_uint_eq(rig_stats(policy).dead_nodes, 0);
    free(seen);
}

static bool all(size_t index)
{
    return index < rig.items;
}

static bool none(size_t index)
{
    return !all(index);
}

static bool even(size_t index)
{
    return index % 2 == 0;
}

static bool odd(size_t index)
{
    return !even(index);
}

static bool last(size_t index)
{
    return index == rig.items - 1;
}

static void remove_where(bool (*chosen)(size_t index))
{
    for (size_t i = 0; i < rig.items; i++)
        require(!chosen(i) || rig.type->remove(rig.policy, rig_node(i)));
}

static void open_full(int policy, size_t items)
{
    rig_open(&rig, policy_types[policy], items, 255);
    rig_fill(rig.policy, items);
}

static void close_rig(void)
{
    rig_close(&rig);
}

START_TEST(is_found_by_name_and_complete)
{
    rig_open(&rig, policy_types[_i], FEW, 255);
    ck_assert_ptr_eq(policy_find(rig.type->name), rig.type);
    ck_assert_ptr_eq(rig.policy->type, rig.type);
    ck_assert_ptr_null(policy_find("nbq"));
    ck_assert_uint_gt(strlen(rig.type->summary), 0);
    ck_assert_uint_le(rig.type->node_size, rig.type->commit ? 12 : 16);
    ck_assert(!rig.type->purge == !rig.type->is_idle);
}
END_TEST

START_TEST(an_empty_instance_has_no_victim_and_no_work)
{
    rig_open(&rig, policy_types[_i], FEW, 255);
    if (rig.type->purge)
        rig.type->purge(rig.policy, SIZE_MAX);
    ck_assert(!rig.type->maintain || !rig.type->maintain(rig.policy));
    expect_holds(rig.policy, none);
}
END_TEST

START_TEST(every_node_is_handed_out_once)
{
    open_full(_i, MANY);
    expect_holds(rig.policy, all);
    struct policy_stats stats = rig_stats(rig.policy);
    ck_assert_uint_eq(stats.victims, MANY);
    ck_assert_uint_eq(stats.steps, MANY); /* without hits, each node looked at is a victim */
    ck_assert_uint_eq(stats.sweeps, evict_calls);
}
END_TEST

START_TEST(the_only_node_is_evicted_however_hot)
{
    rig_open(&rig, policy_types[_i], 1, 255);
    for (unsigned hits = 0; hits < 300; hits += 23) {
        rig_fill(rig.policy, 1);
        for (unsigned i = 0; i < hits; i++)
            rig.type->hit(rig.policy, rig_node(0));
        expect_holds(rig.policy, all);
    }
}
END_TEST

START_TEST(without_hits_the_oldest_goes_first)
{
    open_full(_i, FEW);
    for (size_t i = 0; i < FEW; i++)
        ck_assert_uint_eq(rig_victim(rig.policy), rig_node(i));
}
END_TEST

START_TEST(a_hit_or_an_overwrite_protects_a_node)
{
    open_full(_i, FEW);
    rig.type->hit(rig.policy, rig_node(0));
    ck_assert(rig.type->renew(rig.policy, rig_node(1)));
    for (size_t i = 2; i < FEW * 3 / 4; i++)
        ck_assert_uint_eq(rig_victim(rig.policy), rig_node(i));
}
END_TEST

START_TEST(a_victim_cannot_be_removed_or_renewed)
{
    open_full(_i, FEW);
    node_id victim = rig_victim(rig.policy);
    ck_assert(!rig.type->renew(rig.policy, victim));
    ck_assert(!rig.type->remove(rig.policy, victim));
    ck_assert(rig_is_idle(rig.policy, victim));
    rig_insert(rig.policy, victim, FEW);
    expect_holds(rig.policy, all);
}
END_TEST

START_TEST(a_removed_node_is_no_victim)
{
    open_full(_i, MANY);
    remove_where(odd);
    ck_assert_uint_eq(rig_stats(rig.policy).dead_nodes, rig.type->purge ? MANY / 2 : 0);
    expect_holds(rig.policy, even);
}
END_TEST

START_TEST(one_live_node_is_found_among_many_removed)
{
    open_full(_i, MANY);
    for (size_t i = 0; i < MANY - 1; i++)
        require(rig.type->remove(rig.policy, rig_node(i)));
    expect_holds(rig.policy, last);
}
END_TEST

START_TEST(a_node_inserted_again_is_held_once_and_not_next_to_go)
{
    open_full(_i, FEW);
    ck_assert_uint_eq(rig_victim(rig.policy), rig_node(0));
    rig_insert(rig.policy, rig_node(0), FEW);
    ck_assert(rig.type->remove(rig.policy, rig_node(1)));
    rig_insert(rig.policy, rig_node(1), FEW + 1);
    ck_assert_uint_eq(rig_stats(rig.policy).dead_nodes, 0);
    ck_assert_uint_eq(rig_victim(rig.policy), rig_node(2));
    rig_insert(rig.policy, rig_node(2), FEW + 2);
    expect_holds(rig.policy, all);
}
END_TEST

START_TEST(a_node_may_be_removed_and_inserted_before_its_commit)
{
    rig_open(&rig, policy_types[_i], POLICY_BATCH_MAX, 255);
    node_id pending[POLICY_BATCH_MAX];
    size_t count = 0;
    for (size_t i = 0; i < rig.items; i++)
        if (rig.type->insert(rig.policy, rig_node(i), rig_hash(i)))
            pending[count++] = rig_node(i);
    ck_assert(rig.type->renew(rig.policy, rig_node(0)));
    remove_where(all);
    for (size_t i = 0; i < rig.items; i += 2)
        rig_insert(rig.policy, rig_node(i), i);
    for (size_t i = 0; i < count; i++)
        ck_assert(!rig_is_idle(rig.policy, pending[i]));
    if (count > 0)
        rig.type->commit(rig.policy, pending, count);
    expect_holds(rig.policy, even);
}
END_TEST

START_TEST(purged_nodes_can_be_zeroed_and_go_to_another_instance)
{
    open_full(_i, MANY);
    for (size_t i = 0; i < MANY / 3; i++) /* stirs up whatever lists there are */
        rig.type->hit(rig.policy, rig_node(i * 3));
    rig_insert(rig.policy, rig_victim(rig.policy), MANY);
    remove_where(odd);
    for (size_t steps = 0; rig.type->purge && steps < MANY; steps += 100)
        rig.type->purge(rig.policy, 100);
    ck_assert_uint_eq(rig_stats(rig.policy).dead_nodes, 0);

    for (size_t i = 1; i < MANY; i += 2) {
        require(rig_is_idle(rig.policy, rig_node(i)));
        if (i % 4 == 1)
            rig_zero(&rig, rig_node(i));
        rig_insert(rig.other, rig_node(i), i);
    }
    expect_holds(rig.policy, even);
    expect_holds(rig.other, odd);
}
END_TEST

START_TEST(stray_hits_hold_and_lose_nothing)
{
    rig_open(&rig, policy_types[_i], MANY, 255);
    for (size_t i = 0; i < MANY; i++) {
        rig.type->hit(rig.policy, rig_node(i));
        require(rig_is_idle(rig.policy, rig_node(i)));
        if (odd(i))
            rig_insert(rig.other, rig_node(i), i);
        rig.type->hit(rig.policy, rig_node(i));
    }
    expect_holds(rig.policy, none);
    expect_holds(rig.other, odd);
}
END_TEST

START_TEST(one_eviction_is_bounded_when_all_are_hot)
{
    open_full(_i, MANY);
    for (size_t i = 0; i < 10 * (size_t)MANY; i++)
        rig.type->hit(rig.policy, rig_node(i % MANY));
    node_id victims[POLICY_BATCH_MAX];
    ck_assert_uint_gt(rig.type->evict(rig.policy, victims, POLICY_BATCH_MAX), 0);
    ck_assert_uint_le(rig_stats(rig.policy).steps, 5200);
}
END_TEST

START_TEST(a_moved_item_is_held_in_its_new_node)
{
    rig_open(&rig, policy_types[_i], FEW, 255);
    for (size_t i = 0; i < FEW; i += 2) {
        node_id from = rig_node(i), to = rig_node(i + 1);
        rig_insert(rig.policy, from, i);
        ck_assert(rig.type->remove(rig.policy, from));
        if (rig.type->inherit(rig.policy, to, from))
            rig.type->commit(rig.policy, &to, 1);
    }
    expect_holds(rig.policy, odd);
}
END_TEST

START_TEST(heat_is_given_back_and_protects_a_node)
{
    rig_open(&rig, policy_types[_i], FEW, 255);
    ck_assert(!rig.type->heat == !rig.type->insert_with_heat);
    for (size_t i = 0; i < FEW; i++) {
        node_id node = rig_node(i);
        if (policy_insert_with_heat(rig.policy, node, rig_hash(i), i == 0 ? 255 : i == 1))
            rig.type->commit(rig.policy, &node, 1);
    }
    ck_assert_uint_eq(policy_heat(rig.policy, rig_node(2)), 0);
    if (rig.type->heat) {
        ck_assert_uint_ge(policy_heat(rig.policy, rig_node(0)), 1);
        ck_assert_uint_eq(policy_heat(rig.policy, rig_node(1)), 1);
        ck_assert(rig.type->renew(rig.policy, rig_node(FEW - 1)));
        ck_assert_uint_eq(policy_heat(rig.policy, rig_node(FEW - 1)), 1);
    }
    ck_assert_uint_eq(rig_victim(rig.policy), rig_node(rig.type->heat ? 2 : 0));
}
END_TEST

START_TEST(traffic_keeps_hot_keys_and_headers_and_leaves_no_work)
{
    enum {
        ITEMS = 2000,
        HOT = 100,
        LENGTH = 60000
    };
    static uint32_t trace[LENGTH];
    uint64_t random = 1;
    for (uint32_t i = 0; i < LENGTH; i++)
        trace[i] = odd(i) ? HOT + i : (uint32_t)random_below(&random, HOT);
    rig_open(&rig, policy_types[_i], ITEMS, 255);
    for (node_id node = 0; node < rig_node(ITEMS); node++)
        rig_header(&rig, node)->last_use = ~node;

    size_t misses = rig_replay(&rig, trace, LENGTH, HOT + LENGTH, 8, NULL);
    /* Each cold key misses, and each hot one the first time. Few may miss again. */
    ck_assert_uint_ge(misses, LENGTH / 2 + HOT);
    ck_assert_uint_le(misses, LENGTH / 2 + HOT + HOT / 10);
    for (node_id node = 0; node < rig_node(ITEMS); node++)
        require(rig_header(&rig, node)->last_use == ~node);
    size_t busy = 0;
    for (size_t i = 0; rig.type->maintain && i < 1000; i++)
        busy += rig.type->maintain(rig.policy);
    ck_assert_uint_lt(busy, 10);
    ck_assert(!rig.type->maintain || !rig.type->maintain(rig.policy));
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        is_found_by_name_and_complete,
        an_empty_instance_has_no_victim_and_no_work,
        every_node_is_handed_out_once,
        the_only_node_is_evicted_however_hot,
        without_hits_the_oldest_goes_first,
        a_hit_or_an_overwrite_protects_a_node,
        a_victim_cannot_be_removed_or_renewed,
        a_removed_node_is_no_victim,
        one_live_node_is_found_among_many_removed,
        a_node_inserted_again_is_held_once_and_not_next_to_go,
        a_node_may_be_removed_and_inserted_before_its_commit,
        purged_nodes_can_be_zeroed_and_go_to_another_instance,
        stray_hits_hold_and_lose_nothing,
        one_eviction_is_bounded_when_all_are_hot,
        a_moved_item_is_held_in_its_new_node,
        heat_is_given_back_and_protects_a_node,
        traffic_keeps_hot_keys_and_headers_and_leaves_no_work,
    };
    Suite *suite = suite_create("conformance");
    for (int policy = 0; policy_types[policy]; policy++) {
        TCase *group = suite_add_case(suite, policy_types[policy]->name);
        tcase_add_checked_fixture(group, NULL, close_rig);
        for (size_t i = 0; i < COUNT_OF(tests); i++)
            tcase_add_loop_test(group, tests[i], policy, policy + 1);
    }
    return suite;
}
