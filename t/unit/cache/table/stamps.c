/* Idle times and ages, as time passes beyond what a stamp can hold. */
#include "unit/cache/fixture.h"

enum {
    DAY = 24 * 60 * 60,
    CEILING = 365 * DAY,
};

static void open_cache(void)
{
    struct cache_config config = fixture_config(16);
    fixture_open(&config);
}

static void pass_days(unsigned days)
{
    clock_advance(&test_clock, NANOS_PER_SECOND * DAY * days);
    cache_tick(cache);
}

static struct cache_item peek(uint64_t number)
{
    static const struct cache_fetch how = {.no_bump = true, .uncounted = true, .no_value = true};
    struct numbered_key key;
    struct cache_read read;
    numbered_key_init(&key, session, number);
    ck_assert_int_eq(cache_fetch(session, &key.key, &how, &read), CACHE_OK);
    return read.item;
}

static uint32_t age_of_class_with(uint64_t number)
{
    struct cache_class_stats class;
    cache_class_stats(cache, peek(number).class_id, &class);
    return class.age_seconds;
}

static const struct {
    unsigned days, steps;
    bool upkeep;
} passages[] = {
    {390, 1, false}, {388, 2, false}, {12000, 1, false}, {10, 39, false},
    {1, 390, true},  {21, 37, true},  {364, 1, false},   {100, 3, true},
};

START_TEST(an_idle_time_is_true_or_the_ceiling)
{
    put(1, 10, CACHE_NEVER);
    put(2, 100 * KB, CACHE_NEVER);
    put(3, 10, CACHE_NEVER);
    ck_assert(has(2, 100 * KB));
    for (unsigned step = 0; step < passages[_i].steps; step++) {
        pass_days(passages[_i].days);
        if (passages[_i].upkeep)
            run_upkeep();
    }
    ck_assert(has(3, 10));
    pass_millis(5000);
    uint64_t idle = MIN_OF((uint64_t)passages[_i].days * passages[_i].steps * DAY + 5, CEILING);
    ck_assert_uint_eq(peek(1).idle_seconds, idle);
    ck_assert_uint_eq(peek(2).idle_seconds, idle);
    ck_assert_uint_eq(peek(3).idle_seconds, 5);
    ck_assert(!peek(1).fetched && peek(2).fetched);
    ck_assert_uint_eq(age_of_class_with(1), idle);
}

START_TEST(the_age_of_a_sparse_class_is_that_of_its_oldest_item)
{
    for (uint64_t number = 0; number < 20000; number++)
        put(number, 10, CACHE_NEVER);
    pass_millis(70000);
    for (uint64_t number = 0; number < 20000; number++) {
        if (number % 100)
            drop(number);
        else if (number != 12300)
            ck_assert(has(number, 10));
    }
    pass_millis(7000);
    ck_assert_uint_eq(age_of_class_with(0), 77);
}

START_TEST(the_age_of_a_full_class_is_near_that_of_its_oldest_items)
{
    for (uint64_t number = 0; number < 100000; number++) {
        put(number, 10, CACHE_NEVER);
        if (number % 1000 == 999)
            pass_millis(1000);
    }
    ck_assert_uint_ge(age_of_class_with(0), 95);
    ck_assert_uint_le(age_of_class_with(0), 100);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("stamps");
    TCase *tests = suite_add_case(suite, "stamps");
    tcase_add_checked_fixture(tests, open_cache, fixture_close);
    tcase_add_loop_test(tests, an_idle_time_is_true_or_the_ceiling, 0, COUNT_OF(passages));
    tcase_add_test(tests, the_age_of_a_sparse_class_is_that_of_its_oldest_item);
    tcase_add_test(tests, the_age_of_a_full_class_is_near_that_of_its_oldest_items);
    return suite;
}
