/* Saves one cache and loads another, with both clocks in the test's hands. */
#include <sys/mman.h>
#include <unistd.h>

#include "restart/format.h"
#include "restart/load.h"
#include "restart/save.h"
#include "unit/cache/fixture.h"

#define SECONDS(count) ((count)*NANOS_PER_SECOND)

static int fd;
static struct restart_moment moment;
static const struct restart_tier *tier;

static struct restart_moment read_moment(void)
{
    return moment;
}

static void open_cache(unsigned megabytes, unsigned policy)
{
    struct cache_config config = fixture_config(megabytes);
    config.policy = policy_types[policy];
    fixture_open(&config);
}

static void set_up(void)
{
    fd = memfd_create("restart", 0);
    moment = (struct restart_moment){SECONDS(1800000000), SECONDS(5000), {1}};
    tier = NULL;
}

static void tear_down(void)
{
    fixture_close();
    close(fd);
}

static void save(void)
{
    ck_assert_int_eq(ftruncate(fd, 0), 0);
    struct restart_job job = {.cache = cache, .cores = 3, .tier = tier, .now = read_moment};
    ck_assert_int_eq(restart_save(&job, fd).error, 0);
    cache_destroy(cache);
}

static struct restart_loaded load(unsigned megabytes, unsigned policy, unsigned max_age)
{
    open_cache(megabytes, policy);
    struct store_input input;
    ck_assert_int_eq(store_input_init(&input, fd), STORE_READABLE);
    struct restart_job job = {.cache = cache, .cores = 3, .tier = tier, .now = read_moment};
    struct restart_loaded loaded = restart_load(&job, &input, max_age);
    fixture_audit();
    ck_assert_uint_eq(current_stats().total.items, loaded.items[RESTART_LOADED]);
    return loaded;
}

static void pass_while_down(int64_t wall_seconds, int64_t boot_seconds, bool reboot)
{
    moment.unix_nanos += SECONDS(wall_seconds);
    moment.boot_nanos += SECONDS(boot_seconds);
    moment.boot_id[0] += reboot;
}

START_TEST(many_threads_move_items_of_all_sizes)
{
    static const uint32_t sizes[] = {0, 100, 4075, 4090, 4097, 33000, 1000000};
    static const uint32_t counts[] = {5000, 20000, 100, 100, 100, 300, 60};
    open_cache(128, 0);
    for (size_t at = 0; at < COUNT_OF(sizes); at++)
        fill(at * 100000, counts[at], sizes[at], CACHE_NEVER);
    save();
    struct restart_loaded loaded = load(128, 0, 0);
    ck_assert(!loaded.bad_blocks && !loaded.cut_off);
    for (size_t at = 0; at < COUNT_OF(sizes); at++)
        ck_assert_uint_eq(count_held(at * 100000, counts[at], sizes[at]), counts[at]);
}
END_TEST

/* From each policy to the next. The hot items are the oldest, and are still safe when new ones
 * come. */
START_TEST(the_hottest_stay_and_are_evicted_last)
{
    open_cache(16, _i);
    fill(0, 20000, 400, CACHE_NEVER);
    for (unsigned round = 0; round < 3; round++) {
        pass_millis(1000);
        ck_assert_uint_eq(count_held(0, 1000, 400), 1000);
    }
    save();
    struct restart_loaded loaded = load(4, (_i + 1) % POLICY_COUNT, 0);
    ck_assert_uint_gt(loaded.items[RESTART_LOADED], 6500);
    ck_assert_uint_eq(loaded.items[RESTART_LOADED] + loaded.items[RESTART_NO_ROOM], 20000);
    ck_assert_uint_le(current_stats().used_bytes, 4 * MB);
    fill(100000, 2000, 400, CACHE_NEVER);
    ck_assert_uint_gt(counter(CACHE_EVICTIONS), 1500);
    ck_assert_uint_eq(count_held(0, 1000, 400), 1000);
    ck_assert_uint_eq(count_held(1000, 10000, 400), 0);
}
END_TEST

START_TEST(upkeep_evicts_nothing_that_a_smaller_cache_has_loaded)
{
    open_cache(16, 0);
    fill(0, 100000, 20, CACHE_NEVER);
    save();
    struct restart_loaded loaded = load(2 + _i, 0, 0);
    ck_assert_uint_gt(loaded.items[RESTART_NO_ROOM], 0);
    run_upkeep();
    ck_assert_uint_eq(current_stats().total.items, loaded.items[RESTART_LOADED]);
}
END_TEST

START_TEST(a_full_cache_fits_into_the_same_again)
{
    open_cache(8, _i);
    fill(0, 60000, 200, CACHE_NEVER);
    run_upkeep();
    uint64_t items = current_stats().total.items;
    save();
    ck_assert_uint_eq(load(8, _i, 0).items[RESTART_LOADED], items);
}
END_TEST

START_TEST(heat_and_idle_time_are_kept)
{
    open_cache(4, 0);
    put(1, 10, CACHE_NEVER);
    for (unsigned hits = 0; hits < 37; hits++)
        has(1, 10);
    pass_millis(20000);
    save();
    pass_while_down(100, 100, false);
    load(4, 0, 0);
    save();

    struct store_input input;
    struct store_reader reader;
    struct store_record record;
    struct cache_record item;
    store_input_init(&input, fd);
    ck_assert(store_reader_init(&reader, &input));
    store_reader_seek(&reader, 1, 2);
    ck_assert(store_reader_next(&reader, &record) && restart_item_read(&record, &item));
    ck_assert(item.heat == 37 && item.fetched && item.idle == 120 * CACHE_IDLE_UNITS);
    store_reader_destroy(&reader);
    open_cache(4, 0);
}
END_TEST

static const struct downtime {
    int64_t wall, boot;
    bool reboot;
    int left; /* of 100 seconds; 0: the item is gone */
    enum restart_fate fate;
} downtimes[] = {
    {0, 0, false, 100, RESTART_LOADED},        {30, 30, false, 70, RESTART_LOADED},
    {-100000, 30, false, 70, RESTART_LOADED},  {30, 1, false, 70, RESTART_LOADED},
    {30, -4000, true, 70, RESTART_LOADED},     {100, 100, false, 0, RESTART_EXPIRED},
    {-100000, 100, false, 0, RESTART_EXPIRED}, {-1, 30, true, 0, RESTART_UNDATED},
};

START_TEST(the_time_down_counts_however_the_clock_is_set)
{
    const struct downtime *down = &downtimes[_i];
    open_cache(4, 0);
    put(1, 10, CACHE_NEVER);
    put(2, 10, cache_now(cache) + 150);
    put(3, 10, cache_now(cache) + 50);
    pass_millis(50000);
    save();
    pass_while_down(down->wall, down->boot, down->reboot);
    struct restart_loaded loaded = load(4, 0, 0);
    ck_assert(has(1, 10) && !has(3, 10));
    if (down->left) {
        pass_millis(down->left * 1000 - 100);
        ck_assert(has(2, 10));
        pass_millis(100);
    } else {
        ck_assert_uint_eq(loaded.items[down->fate], 2);
    }
    ck_assert(!has(2, 10));
}
END_TEST

START_TEST(quick_restarts_do_not_prolong_an_item)
{
    open_cache(4, 0);
    put(1, 10, cache_now(cache) + 3);
    for (unsigned round = 0; round < 4; round++) {
        pass_millis(750);
        save();
        load(4, 0, 0);
    }
    ck_assert(!has(1, 10));
}
END_TEST

START_TEST(a_waiting_flush_comes_at_its_time)
{
    const struct downtime *down = &downtimes[_i];
    open_cache(4, 0);
    put(1, 10, CACHE_NEVER);
    cache_flush(cache, cache_now(cache) + 100);
    save();
    pass_while_down(down->wall, down->boot, down->reboot);
    load(4, 0, 0);
    if (down->left) {
        pass_millis(down->left * 1000 - 100);
        ck_assert(has(1, 10));
        pass_millis(100);
    }
    ck_assert(!has(1, 10));
    ck_assert(put(1, 10, CACHE_NEVER) == CACHE_OK && has(1, 10));
}
END_TEST

static uint64_t store_for_cas(void)
{
    struct cache_key key;
    struct cache_stored stored;
    cache_key_init(session, &key, "key", 3);
    cache_store(session, &key, &(struct cache_store){.value = ""}, &stored);
    return stored.cas;
}

START_TEST(a_file_that_may_be_too_old_gives_only_its_cas_numbers)
{
    const struct downtime *down = &downtimes[_i];
    open_cache(4, 0);
    uint64_t cas = store_for_cas();
    save();
    pass_while_down(down->wall, down->boot, down->reboot);
    ck_assert_uint_eq(load(4, 0, 99).items[down->left ? RESTART_LOADED : RESTART_TOO_OLD], 1);
    ck_assert_uint_gt(store_for_cas(), cas);
}
END_TEST

static char state[3 * MB];
static unsigned states_taken;

static bool save_state(void *context, struct buffer *out)
{
    (void)context;
    make_value(state, sizeof state, 5);
    buffer_append(out, state, sizeof state);
    return true;
}

static bool load_state(void *context, const char *bytes, size_t length)
{
    (void)context;
    ck_assert(length == sizeof state && !memcmp(bytes, state, length));
    return ++states_taken;
}

START_TEST(a_tier_gets_its_state_back_only_if_it_is_intact)
{
    tier = &(struct restart_tier){save_state, load_state, NULL};
    states_taken = 0;
    open_cache(4, 0);
    put(1, 10, CACHE_NEVER);
    save();
    ck_assert(!load(4, 0, 0).tier_skipped && states_taken == 1 && has(1, 10));
    save();
    ck_assert_int_eq(pwrite(fd, "damage", 6, MB + 500), 6);
    struct restart_loaded loaded = load(4, 0, 0);
    ck_assert(loaded.tier_skipped && loaded.bad_blocks == 1 && states_taken == 1 && has(1, 10));
}
END_TEST

START_TEST(what_belongs_to_a_tier_is_skipped_without_one)
{
    char label[STORE_LABEL_SIZE];
    restart_label_write(&(struct restart_label){moment, 0, {.items = 2, .next_sequence = 9}},
                        label);
    struct store_output output;
    struct store_writer writer;
    store_output_init(&output, fd, label);
    ck_assert(store_writer_init(&writer, &output));
    store_writer_add(&writer, RESTART_START, 0, 0);
    store_writer_flush(&writer);
    store_writer_add(&writer, RESTART_TIER_STATE, 0, 0);
    struct cache_record item = {.key = "k1", .key_length = 2, .value = "", .sequence = 1};
    restart_item_write(&writer, &item, 0);
    item.key = "k2";
    item.elsewhere = true;
    restart_item_write(&writer, &item, 0);
    store_writer_end_file(&writer);
    store_writer_destroy(&writer);

    struct restart_loaded loaded = load(4, 0, 0);
    ck_assert(loaded.tier_skipped && loaded.items[RESTART_NO_TIER] == 1);
    ck_assert(has(1, 0) && !has(2, 0));
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("restart");
    TCase *cases = suite_add_case(suite, "restart");
    tcase_add_checked_fixture(cases, set_up, tear_down);
    tcase_add_test(cases, many_threads_move_items_of_all_sizes);
    tcase_add_loop_test(cases, the_hottest_stay_and_are_evicted_last, 0, POLICY_COUNT);
    tcase_add_loop_test(cases, upkeep_evicts_nothing_that_a_smaller_cache_has_loaded, 0, 5);
    tcase_add_loop_test(cases, a_full_cache_fits_into_the_same_again, 0, POLICY_COUNT);
    tcase_add_test(cases, heat_and_idle_time_are_kept);
    tcase_add_loop_test(cases, the_time_down_counts_however_the_clock_is_set, 0,
                        COUNT_OF(downtimes));
    tcase_add_test(cases, quick_restarts_do_not_prolong_an_item);
    tcase_add_loop_test(cases, a_waiting_flush_comes_at_its_time, 0, COUNT_OF(downtimes));
    tcase_add_loop_test(cases, a_file_that_may_be_too_old_gives_only_its_cas_numbers, 0,
                        COUNT_OF(downtimes));
    tcase_add_test(cases, a_tier_gets_its_state_back_only_if_it_is_intact);
    tcase_add_test(cases, what_belongs_to_a_tier_is_skipped_without_one);
    return suite;
}
