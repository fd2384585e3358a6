/* Where memory goes when classes compete for it. */
#include "base/random.h"
#include "unit/cache/fixture.h"

#define KEYS_OF(kind) ((uint64_t)(kind)*1000000000)

static uint64_t random_state, requests;
static bool clock_runs;

static void open_configured(const struct cache_config *config)
{
    fixture_open(config);
    random_state = 1;
    requests = 0;
    clock_runs = true;
}

static void open_cache(unsigned megabytes, int policy, enum cache_favour favour)
{
    struct cache_config config = fixture_config(megabytes);
    config.policy = policy_types[policy];
    config.favour = favour;
    open_configured(&config);
}

static void count_request(void)
{
    if (++requests % 256)
        return;
    if (clock_runs)
        pass_millis(16);
    cache_upkeep(cache);
}

/* Returns whether it hit. */
static bool look_aside(uint64_t key, uint32_t length, unsigned ttl)
{
    count_request();
    if (has(key, length))
        return true;
    put(key, length, ttl ? cache_now(cache) + ttl : CACHE_NEVER);
    return false;
}

static uint64_t read_all(uint64_t first, uint64_t count, uint32_t length)
{
    uint64_t hits = 0;
    for (uint64_t key = first; key < first + count; key++)
        hits += look_aside(key, length, 0);
    return hits;
}

static uint64_t any_key(unsigned kind, uint64_t keys)
{
    return KEYS_OF(kind) + random_below(&random_state, keys);
}

static struct cache_class_stats small_class(uint32_t length)
{
    struct cache_class_stats stats = {0};
    for (unsigned id = 1; stats.chunk_size < length + 28; id++)
        cache_class_stats(cache, id, &stats);
    return stats;
}

static unsigned percent_of_pages(uint32_t length)
{
    return small_class(length).pages * 100 / current_stats().total.pages;
}

/* Each small key is read about half as often as each large one, and takes an eighth of the memory.
 * So small items earn more hits, and large ones more bytes. Neither kind fits. */
static void read_small_and_large(void)
{
    for (unsigned request = 0; request < 30000; request++) {
        look_aside(any_key(1, 18000), 220, 0);
        if (request % 5 == 0)
            look_aside(any_key(2, 2000), 2000, 0);
    }
}

START_TEST(memory_goes_to_the_most_hits)
{
    open_cache(4, _i, CACHE_FAVOUR_HITS);
    read_small_and_large();
    read_small_and_large();
    ck_assert_uint_gt(percent_of_pages(220), 60);
    ck_assert_uint_gt(small_class(220).marginal_hits, small_class(2000).marginal_hits);
    fixture_close();
}
END_TEST

START_TEST(or_to_the_most_bytes)
{
    open_cache(4, 0, CACHE_FAVOUR_BYTES);
    read_small_and_large();
    read_small_and_large();
    ck_assert_uint_gt(percent_of_pages(2000), 60);
    fixture_close();
}
END_TEST

/* The small keys are rare at first, and so have few pages. Then a byte of them earns twice the hits
 * of a large item's, which leaves their class the poorer once hits are weighted by size. But it
 * evicts far younger items, so one LRU list would give it more. */
START_TEST(the_poorest_class_gains_if_hits_and_ages_speak_for_it)
{
    open_cache(4, 0, CACHE_FAVOUR_HITS);
    for (unsigned request = 0; request < 10000; request++) {
        look_aside(any_key(2, 1500), 3900, 0);
        if (request % 4 == 0)
            look_aside(any_key(1, 3600), 220, 0);
    }
    uint64_t lost_before = small_class(220).counters[CACHE_SLABS_MOVED];
    for (unsigned request = 0; request < 30000; request++) {
        look_aside(any_key(2, 1500), 3900, 0);
        for (unsigned small = 0; small < 3; small++)
            look_aside(any_key(1, 33000), 220, 0);
    }
    ck_assert_uint_gt(percent_of_pages(220), 8);
    ck_assert_uint_le(small_class(220).counters[CACHE_SLABS_MOVED] - lost_before, 4);
    fixture_close();
}
END_TEST

START_TEST(memory_is_divided_even_if_no_time_passes)
{
    open_cache(4, 0, CACHE_FAVOUR_HITS);
    fill(KEYS_OF(2), 2000, 2000, CACHE_NEVER);
    clock_runs = false;
    for (unsigned request = 0; request < 60000; request++)
        look_aside(any_key(1, 18000), 220, 0);
    ck_assert_uint_gt(percent_of_pages(220), 60);
    fixture_close();
}
END_TEST

START_TEST(marginal_hits_are_those_of_a_further_megabyte)
{
    open_cache(4, 0, CACHE_FAVOUR_HITS);
    put(KEYS_OF(2), 10, CACHE_NEVER);
    for (unsigned request = 0; request < 40000; request++)
        look_aside(any_key(1, 10000), 900, 0);
    /* A megabyte holds 1,005 such items, a tenth of the keys. */
    ck_assert_uint_gt(small_class(900).marginal_hits, 80000000);
    ck_assert_uint_lt(small_class(900).marginal_hits, 125000000);
    fixture_close();
}
END_TEST

/* The few small keys are evicted by the writes, and then missed so often that a megabyte of such
 * keys would have more hits than there are reads. */
START_TEST(marginal_hits_are_at_most_the_misses)
{
    open_cache(4, 0, CACHE_FAVOUR_HITS);
    put(KEYS_OF(3), 900, CACHE_NEVER);
    read_all(KEYS_OF(1), 40000, 100);
    for (unsigned request = 0; request < 20000; request++)
        look_aside(any_key(2, 2000), 10, 0);
    ck_assert_uint_gt(small_class(10).marginal_hits, 0);
    ck_assert_uint_le(small_class(10).marginal_hits, 1000000000);
    fixture_close();
}
END_TEST

START_TEST(ghosts_follow_the_limit)
{
    struct cache_config config = fixture_config(4);
    config.fixed_limit = false;
    open_configured(&config);
    static const unsigned megabytes[] = {4, 6, 3};
    for (unsigned at = 0; at < COUNT_OF(megabytes); at++) {
        ck_assert(cache_set_limit(cache, (uint64_t)megabytes[at] * MB));
        read_small_and_large();
        ck_assert_uint_eq(current_stats().ghost_bytes, megabytes[at] * MB / 512);
        fixture_audit();
    }
    ck_assert_uint_gt(percent_of_pages(220), 60);
    fixture_close();
}
END_TEST

/* Uses a key without a get, by incr (0), add (1) or append (2). Returns whether it was there. */
static bool use_counter(uint64_t number, int way)
{
    struct numbered_key key;
    numbered_key_init(&key, session, number);
    count_request();
    struct cache_stored stored;
    if (way == 0) {
        struct cache_item item;
        uint64_t value;
        cache_arithmetic(session, &key.key, &(struct cache_arithmetic){.vivify = true}, &value,
                         &item);
        return !item.created;
    }
    struct cache_store append = {.value = "", .mode = CACHE_APPEND};
    if (way == 2 && cache_store(session, &key.key, &append, &stored) == CACHE_OK)
        return true;
    struct cache_store add = {.value = "1", .length = 1, .mode = CACHE_ADD};
    return cache_store(session, &key.key, &add, &stored) == CACHE_NOT_STORED;
}

START_TEST(counters_and_locks_earn_memory_without_gets)
{
    open_cache(4, 0, CACHE_FAVOUR_HITS);
    unsigned hits = 0;
    for (unsigned request = 0; request < 60000; request++) {
        look_aside(any_key(1, 12000), 900, 0);
        hits += use_counter(any_key(2, 5000), _i) && request >= 40000;
    }
    ck_assert_uint_gt(hits, 19000);
    fixture_close();
}
END_TEST

START_TEST(one_size_needs_no_ghosts)
{
    open_cache(4, 0, CACHE_FAVOUR_HITS);
    read_all(KEYS_OF(1), 6000, 900);
    ck_assert_uint_eq(current_stats().ghost_bytes, 0);
    read_all(KEYS_OF(2), 1000, 100);
    ck_assert_uint_eq(current_stats().ghost_bytes, 4 * MB / 512);
    fixture_close();
}
END_TEST

START_TEST(a_batch_job_does_not_push_out_the_working_set)
{
    open_cache(4, _i, CACHE_FAVOUR_HITS);
    read_all(0, 7500, 180);
    for (unsigned wave = 1; wave <= 3; wave++) {
        fill(KEYS_OF(wave), 6000, 900, CACHE_NEVER);
        pass_millis(3600 * 1000);
        uint64_t hits = read_all(0, 7500, 180);
        if (wave > 1)
            ck_assert_uint_ge(hits, 7500 * 9 / 10);
    }
    fixture_close();
}
END_TEST

/* The large keys would earn most, but none that is evicted would have been there to be hit. */
START_TEST(keys_that_expire_or_are_deleted_earn_nothing)
{
    open_cache(4, 0, CACHE_FAVOUR_HITS);
    for (uint64_t request = 0; request < 40000; request++) {
        look_aside(any_key(1, 100000), 220, 0);
        uint64_t key = KEYS_OF(2) + request % 5000; /* comes round in 2.5 s */
        if (_i) {
            drop(key);
            look_aside(key, 480, 0);
        } else {
            look_aside(key, 480, 1);
        }
        for (unsigned more = 0; more < 6; more++)
            count_request();
    }
    ck_assert_uint_gt(percent_of_pages(220), 90);
    fixture_close();
}
END_TEST

START_TEST(pages_leave_a_class_that_is_no_longer_read)
{
    open_cache(4, _i, CACHE_FAVOUR_HITS);
    for (unsigned request = 0; request < 50000; request++)
        look_aside(any_key(1, 30000), 100, 0);
    unsigned passes = 0;
    while (read_all(KEYS_OF(2), 500, 3000) < 495) {
        read_all(KEYS_OF(1), 20, 100); /* a few of its keys stay hot */
        ck_assert_uint_lt(++passes, 12);
    }
    fixture_close();
}
END_TEST

START_TEST(a_large_class_that_is_read_is_not_starved)
{
    open_cache(8, 0, CACHE_FAVOUR_HITS);
    unsigned hits = 0;
    for (unsigned request = 0; request < 100000; request++) {
        look_aside(any_key(1, 100000), 100, 0);
        if (request % 2500 == 0)
            hits += look_aside(KEYS_OF(2) + request / 2500 % 2, 60 * KB, 0) && request >= 50000;
    }
    ck_assert_uint_eq(hits, 20);
    fixture_close();
}
END_TEST

START_TEST(an_item_above_the_floor_can_be_read_back)
{
    open_cache(4, 0, CACHE_FAVOUR_HITS);
    for (uint64_t large = KEYS_OF(2); large < KEYS_OF(2) + 12; large++) {
        for (unsigned request = 0; request < 6000; request++)
            look_aside(any_key(1, 40000), 220, 0);
        put(large, 500 * KB, CACHE_NEVER);
        for (unsigned request = 0; request < 2000; request++) /* an eighth of a second */
            look_aside(any_key(1, 40000), 220, 0);
        ck_assert(has(large, 500 * KB));
    }
    fixture_close();
}
END_TEST

START_TEST(a_class_keeps_its_last_page)
{
    open_cache(4, _i, CACHE_FAVOUR_HITS);
    fill(0, 5, 8, CACHE_NEVER);
    pass_millis(60000);
    for (unsigned request = 0; request < 15000; request++)
        look_aside(any_key(1, 10000), 900, 0);
    ck_assert_uint_eq(count_held(0, 5, 8), 5);
    fixture_close();
}
END_TEST

START_TEST(last_pages_take_at_most_a_fiftieth)
{
    static const uint32_t lengths[] = {8, 80, 200, 400, 1800, 3600};
    open_cache(4, 0, CACHE_FAVOUR_HITS);
    for (unsigned key = 0; key < 6; key++)
        put(key, lengths[key], CACHE_NEVER);
    pass_millis(60000);
    for (unsigned request = 0; request < 15000; request++)
        look_aside(any_key(1, 10000), 900, 0);
    unsigned kept = 0;
    for (unsigned key = 0; key < 6; key++)
        kept += has(key, lengths[key]);
    ck_assert_uint_eq(kept, 4 * MB / 50 / current_stats().page_size);
    fixture_close();
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("dividing memory");
    TCase *tests = suite_add_case(suite, "one thread");
    tcase_add_loop_test(tests, memory_goes_to_the_most_hits, 0, POLICY_COUNT);
    tcase_add_test(tests, or_to_the_most_bytes);
    tcase_add_test(tests, the_poorest_class_gains_if_hits_and_ages_speak_for_it);
    tcase_add_test(tests, memory_is_divided_even_if_no_time_passes);
    tcase_add_test(tests, marginal_hits_are_those_of_a_further_megabyte);
    tcase_add_test(tests, marginal_hits_are_at_most_the_misses);
    tcase_add_test(tests, ghosts_follow_the_limit);
    tcase_add_loop_test(tests, counters_and_locks_earn_memory_without_gets, 0, 3);
    tcase_add_test(tests, one_size_needs_no_ghosts);
    tcase_add_loop_test(tests, a_batch_job_does_not_push_out_the_working_set, 0, POLICY_COUNT);
    tcase_add_loop_test(tests, keys_that_expire_or_are_deleted_earn_nothing, 0, 2);
    tcase_add_loop_test(tests, pages_leave_a_class_that_is_no_longer_read, 0, POLICY_COUNT);
    tcase_add_test(tests, a_large_class_that_is_read_is_not_starved);
    tcase_add_test(tests, an_item_above_the_floor_can_be_read_back);
    tcase_add_loop_test(tests, a_class_keeps_its_last_page, 0, POLICY_COUNT);
    tcase_add_test(tests, last_pages_take_at_most_a_fiftieth);
    return suite;
}
