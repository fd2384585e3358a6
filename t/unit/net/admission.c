/* Uploads keep to their budget, and some can always finish. */
#include "net/admission.h"

#include "support/suite.h"

enum {
    BUDGET = 1000
};

static struct admission admission;

static void expect_nothing_held(void)
{
    ck_assert_uint_eq(admission.used + admission.widened + admission.has_exempt, 0);
}

START_TEST(the_last_quarter_goes_only_to_uploads_that_can_finish_with_it)
{
    struct ticket large = {.length = 2000}, medium = {.length = 300}, small = {.length = 200};
    ck_assert(admission_allow(&admission, &large, BUDGET, 750));
    ck_assert(!admission_allow(&admission, &large, BUDGET, 751));
    ck_assert(!admission_allow(&admission, &medium, BUDGET, 1));
    ck_assert(admission_allow(&admission, &small, BUDGET, 1));
    ck_assert_uint_eq(admission.used, 950);
    ck_assert(admission_allow(&admission, &small, BUDGET, 200));
    admission_release(&admission, &large);
    ck_assert(admission_grant(&admission, &medium, BUDGET));
    admission_release(&admission, &medium);
    admission_release(&admission, &small);
    expect_nothing_held();
}

START_TEST(a_whole_request_passes_a_full_budget_and_a_likely_one_only_so_far)
{
    struct ticket tickets[4] = {{.length = 1000}, {.length = 1100}, {.length = 9}, {.length = 9}};
    ck_assert(admission_grant(&admission, &tickets[0], BUDGET));
    ck_assert(admission_grant_whole(&admission, &tickets[1], BUDGET, false));
    ck_assert(!admission_grant_whole(&admission, &tickets[2], BUDGET, false));
    ck_assert(admission_grant_whole(&admission, &tickets[3], BUDGET, true));
    for (size_t i = 0; i < 4; i++)
        admission_release(&admission, &tickets[i]);
    expect_nothing_held();
}

START_TEST(one_upload_at_a_time_is_exempt_and_leaves_the_budget_to_others)
{
    struct ticket first = {.length = 5000}, second = {.length = 5000};
    ck_assert(admission_allow(&admission, &first, BUDGET, 700));
    ck_assert(admission_exempt(&admission, &first));
    ck_assert(admission_allow(&admission, &first, BUDGET, 5000));
    ck_assert(admission_allow(&admission, &second, BUDGET, 700));
    ck_assert(!admission_exempt(&admission, &second));
    admission_release(&admission, &first);
    ck_assert(admission_exempt(&admission, &second));
    admission_release(&admission, &second);
    expect_nothing_held();
}

START_TEST(slow_and_large_uploads_leave_others_room_to_widen)
{
    static struct ticket tickets[300];
    size_t count = 0;
    ck_assert(!admission_widen(&admission, &tickets[0], ADMISSION_WIDENED_MAX + 1, false));
    while (admission_widen(&admission, &tickets[count], 1 << 20, true))
        count++;
    ck_assert_uint_eq(count, 185);
    while (admission_widen(&admission, &tickets[count], 1 << 20, false))
        count++;
    ck_assert_uint_eq(count, 249);
    ck_assert(admission_widen(&admission, &tickets[count++], 200 << 10, false));
    while (count--)
        admission_release(&admission, &tickets[count]);
    expect_nothing_held();
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("admission");
    TCase *tests = suite_add_case(suite, "budget");
    tcase_add_test(tests, the_last_quarter_goes_only_to_uploads_that_can_finish_with_it);
    tcase_add_test(tests, a_whole_request_passes_a_full_budget_and_a_likely_one_only_so_far);
    tcase_add_test(tests, one_upload_at_a_time_is_exempt_and_leaves_the_budget_to_others);
    tcase_add_test(tests, slow_and_large_uploads_leave_others_room_to_widen);
    return suite;
}
