#include "daemon/sizing.h"

#include <string.h>
#include <unistd.h>

#include "base/compiler.h"
#include "support/suite.h"

static const struct {
    unsigned given, cores, megabytes;
    double quota;
    unsigned threads;
    bool pinned;
} machines[] = {
    {0, 64, 8192, 0, 64, true},   {0, 64, 64, 0, 4, true},      {0, 64, 2, 0, 1, true},
    {0, 64, 8192, 0.5, 1, false}, {0, 64, 8192, 2.1, 3, false}, {0, 4, 8192, 4, 4, true},
    {0, 4, 8192, 16, 4, true},    {9, 64, 2, 1, 9, false},      {0, 4096, 1 << 20, 0, 1024, true},
};

START_TEST(workers_follow_the_cores_the_quota_and_a_small_limit)
{
    struct settings settings = settings_default();
    settings.threads = machines[_i].given;
    settings.cache.limit = (uint64_t)machines[_i].megabytes << 20;
    sizing_choose_threads(&settings, machines[_i].cores,
                          &(struct cgroup_limits){.cores = machines[_i].quota});
    ck_assert_uint_eq(settings.threads, machines[_i].threads);
    ck_assert(settings.pinning_disabled != machines[_i].pinned);
}

START_TEST(only_a_limit_above_the_cgroups_memory_is_warned_of)
{
    int ends[2];
    char log[400] = {0};
    ck_assert_int_eq(pipe(ends), 0);
    dup2(ends[1], STDERR_FILENO);
    struct settings settings = settings_default();
    settings.cache.overhead = 1 << 20;
    sizing_warn(&settings, &(struct cgroup_limits){.memory = 64 << 20});
    sizing_warn(&settings, &(struct cgroup_limits){.memory = 63 << 20});
    ck_assert_int_gt(read(ends[0], log, sizeof log - 1), 0);
    ck_assert_ptr_nonnull(strstr(log, "-m 64: the cgroup has only 63 MB"));
    ck_assert_str_eq(strchr(log, '\n'), "\n");
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("sizing");
    TCase *tests = suite_add_case(suite, "sizing");
    tcase_add_loop_test(tests, workers_follow_the_cores_the_quota_and_a_small_limit, 0,
                        COUNT_OF(machines));
    tcase_add_test(tests, only_a_limit_above_the_cgroups_memory_is_warned_of);
    return suite;
}
