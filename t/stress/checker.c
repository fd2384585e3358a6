/* The linearizability check must pass what is right and fail what is wrong. */
#include <stdlib.h>
#include <string.h>

#include "base/compiler.h"
#include "stress/recorder.h"

/* Item n has CAS number n and the one-byte value n. */
#define ITEM(n, time)                                                                              \
    {                                                                                              \
        .cas = (n), .digest = (n), .length = 1, .expires = (time)                                  \
    }
#define AT(from, to) .start = (from), .end = (to)
#define TIME(from, to) .earliest = (from), .latest = (to)
#define SET_UNTIL(n, time) .kind = EVENT_STORE, .given = ITEM(n, time), .seen = {.cas = (n)}
#define SET(n) SET_UNTIL(n, CACHE_NEVER)
#define ADD(n) SET(n), .mode = CACHE_ADD
#define SWAP(old, n) .kind = EVENT_STORE, .compare = true, .given = ITEM(old, 0), .seen.cas = (n)
#define HIT(n) .kind = EVENT_READ, .seen = ITEM(n, CACHE_NEVER)
#define INVALIDATE .kind = EVENT_DELETE, .invalidate = true
#define STALE(n)                                                                                   \
    .kind = EVENT_READ, .seen = {.cas = (n), .digest = 1, .length = 1, .marks = CACHE_MARK_STALE}
#define MISS .kind = EVENT_READ, .result = CACHE_NOT_FOUND
#define EVICT(n) .kind = EVENT_EVICTION, .seen = ITEM(n, CACHE_NEVER)
#define COUNT(n, to)                                                                               \
    .kind = EVENT_ARITHMETIC, .vivify = true, .given.number = 1,                                   \
    .seen = {.cas = (n), .number = (to), .length = 1}

/* A history is linearizable if it ends with `right`, and not if it ends with `wrong`. */
static const struct {
    const char *fault;
    struct event before[5], right, wrong;
} examples[] = {
    {"a stale value",
     {{SET(1), AT(1, 2)}, {SET(2), AT(3, 6)}},
     {HIT(1), AT(5, 8)},
     {HIT(1), AT(7, 8)}},
    {"a value from the future", {{SET(1), AT(3, 6)}}, {HIT(1), AT(1, 4)}, {HIT(1), AT(1, 2)}},
    {"the old value after the new, within one store",
     {{SET(1), AT(1, 2)}, {SET(2), AT(3, 9)}, {HIT(2), AT(4, 6)}},
     {HIT(1), AT(5, 8)},
     {HIT(1), AT(7, 8)}},
    {"two readers who disagree on the order of two stores",
     {{SET(1), AT(1, 3)}, {SET(2), AT(2, 4)}, {HIT(1), AT(5, 6)}},
     {HIT(1), AT(7, 8)},
     {HIT(2), AT(7, 8)}},
    {"a torn item",
     {{SET(1), AT(1, 2)}, {SET(2), AT(3, 6)}},
     {HIT(2), AT(4, 5)},
     {.kind = EVENT_READ, .seen = {.cas = 1, .digest = 2, .length = 1}, AT(4, 5)}},
    {"another key's value",
     {{SET(1), AT(1, 2)}, {SET(2), AT(3, 4), .key = 1}},
     {HIT(1), AT(5, 6)},
     {HIT(2), AT(5, 6)}},
    {"a miss before the eviction",
     {{SET(1), AT(1, 2)}, {EVICT(1), AT(5, 7)}},
     {MISS, AT(3, 6)},
     {MISS, AT(3, 4)}},
    {"a hit after the eviction",
     {{SET(1), AT(1, 2)}, {EVICT(1), AT(3, 5)}},
     {HIT(1), AT(4, 7)},
     {HIT(1), AT(6, 7)}},
    {"a hit after the delete",
     {{SET(1), AT(1, 2)}, {.kind = EVENT_DELETE, AT(3, 4)}},
     {MISS, AT(5, 6)},
     {HIT(1), AT(5, 6)}},
    {"a hit after the flush",
     {{SET(1), AT(1, 2)}, {.kind = EVENT_FLUSH, AT(3, 5), .key = 9}},
     {HIT(1), AT(4, 7)},
     {HIT(1), AT(6, 7)}},
    {"a flush that drops a later store",
     {{.kind = EVENT_FLUSH, AT(1, 2)}, {SET(1), AT(3, 4)}},
     {HIT(1), AT(5, 6)},
     {MISS, AT(5, 6)}},
    {"an early expiry",
     {{SET_UNTIL(1, 5), AT(1, 2)}},
     {MISS, AT(3, 4), TIME(4, 5)},
     {MISS, AT(3, 4), TIME(4, 4)}},
    {"a late expiry",
     {{SET_UNTIL(1, 5), AT(1, 2)}},
     {.kind = EVENT_READ, .seen = ITEM(1, 5), AT(3, 4), TIME(4, 5)},
     {.kind = EVENT_READ, .seen = ITEM(1, 5), AT(3, 4), TIME(5, 5)}},
    {"two winners of add",
     {{ADD(1), AT(1, 3)}},
     {ADD(2), AT(2, 4), .result = CACHE_NOT_STORED},
     {ADD(2), AT(2, 4)}},
    {"two winners of cas",
     {{SET(1), AT(1, 2)}, {SWAP(1, 2), AT(3, 5)}},
     {SWAP(1, 3), AT(4, 6), .result = CACHE_EXISTS},
     {SWAP(1, 3), AT(4, 6)}},
    {"a lost increment",
     {{COUNT(1, 1), AT(1, 2)}, {COUNT(2, 2), AT(3, 5)}},
     {COUNT(3, 3), AT(4, 6)},
     {COUNT(3, 2), AT(4, 6)}},
    {"a CAS number that changes by itself",
     {{SET(1), AT(1, 2)},
      {INVALIDATE, AT(3, 4)},
      {STALE(3), AT(5, 9)},
      {INVALIDATE, AT(7, 8)},
      {STALE(3), AT(12, 13)}},
     {STALE(2), AT(6, 11)},
     {STALE(2), AT(10, 11)}},
    {"a CAS number given twice", {{SET(1), AT(1, 2)}}, {SET(2), AT(3, 4)}, {SET(1), AT(3, 4)}},
};

static bool is_linearizable(const struct event *before, const struct event *last)
{
    struct event events[COUNT_OF(examples[0].before) + 1] = {*last};
    size_t count = 1;
    for (; count < COUNT_OF(events) && before[count - 1].end; count++)
        events[count] = before[count - 1];
    return !history_check(events, count, NULL).fault;
}

START_TEST(a_wrong_history_fails_and_its_right_twin_passes)
{
    ck_assert_msg(is_linearizable(examples[_i].before, &examples[_i].right), "wrongly found: %s",
                  examples[_i].fault);
    ck_assert_msg(!is_linearizable(examples[_i].before, &examples[_i].wrong), "not found: %s",
                  examples[_i].fault);
}
END_TEST

enum {
    CALLS = 300,
    WAYS = 7,
};

static void doctor_hit(struct event *hit, unsigned way)
{
    hit->seen.digest += way == 0;
    hit->seen.length += way == 1;
    hit->seen.flags += way == 2;
    hit->seen.expires += way == 3;
    hit->seen.marks ^= way == 4;
    hit->won ^= way == 5;
    hit->result = way == 6 ? CACHE_NOT_FOUND : CACHE_OK;
}

START_TEST(any_change_to_a_hit_in_a_real_history_is_found)
{
    static struct recorder recorder;
    static struct event copy[CALLS];
    struct cache_config config = fixture_config(16);
    config.max_value = HISTORY_VALUE_MAX;
    fixture_open(&config);
    struct event *events = recorder_start_history(CALLS);
    recorder.session = session;
    recorder_enter(&recorder, false);
    for (unsigned call = 0; call < CALLS; call++)
        recorder_any(&recorder, call % 3, 20 * KB);
    recorder_leave(&recorder);
    ck_assert_ptr_null(history_check(events, CALLS, stderr).fault);

    unsigned hits = 0;
    for (unsigned at = 0; at < CALLS; at++) {
        if (events[at].kind != EVENT_READ || events[at].result != CACHE_OK)
            continue;
        memcpy(copy, events, sizeof copy);
        doctor_hit(&copy[at], hits++ % WAYS);
        ck_assert_ptr_nonnull(history_check(copy, CALLS, NULL).fault);
    }
    ck_assert_uint_gt(hits, 5 * WAYS);
    free(events);
    fixture_close();
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("history checker");
    TCase *tests = suite_add_case(suite, "doctored histories");
    tcase_add_loop_test(tests, a_wrong_history_fails_and_its_right_twin_passes, 0,
                        COUNT_OF(examples));
    tcase_add_test(tests, any_change_to_a_hit_in_a_real_history_is_found);
    return suite;
}
