#include "daemon/cgroup.h"

#include <ftw.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "base/compiler.h"
#include "support/suite.h"

#define V2 "30 25 0:26 / /cg rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
#define V1(top)                                                                                    \
    "31 25 0:27 " top " /cg/set rw - cgroup cgroup rw,cpuset\n"                                    \
    "32 25 0:28 " top " /cg/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"                               \
    "33 25 0:29 " top " /cg/mem rw - cgroup cgroup rw,memory\n"

static const struct {
    const char *membership, *mounts;
    const char *files[6]; /* each is a path, a colon and the contents */
    double cores;
    uint64_t memory;
} machines[] = {
    /* A container with a cgroup namespace of its own. */
    {"0::/\n", V2, {"/cg/cpu.max:150000 100000\n", "/cg/memory.max:1048576\n"}, 1.5, 1 << 20},
    {"0::/\n", V2, {"/cg/cpu.max:max 100000\n", "/cg/memory.max:max\n"}, 0, 0},
    /* A unit in a slice: the lowest on the way up holds, and a neighbour's does not. */
    {"0::/a.slice/b:c\n",
     "1 0 8:1 / / rw - ext4 /dev/sda rw\n" V2,
     {"/cg/a.slice/cpu.max:50000 100000\n", "/cg/cpu.max:200000 100000\n",
      "/cg/a.slice/memory.max:8192\n", "/cg/a.slice/memory.high:4096\n",
      "/cg/other/memory.max:1024\n"},
     0.5,
     4096},
    /* Version 1 in a container, whose own cgroup is the top of the mount. */
    {"5:cpuset:/x\n4:cpu,cpuacct:/docker/1\n3:memory:/docker/1\n0::/\n",
     V1("/docker/1"),
     {"/cg/cpu/cpu.cfs_quota_us:25000\n", "/cg/cpu/cpu.cfs_period_us:10000\n",
      "/cg/mem/memory.limit_in_bytes:4096\n"},
     2.5,
     4096},
    /* Version 1 on the host, where each controller has a path of its own. */
    {"4:cpu,cpuacct:/a\n3:memory:/b\n",
     V1("/"),
     {"/cg/cpu/a/cpu.cfs_quota_us:-1\n", "/cg/cpu/a/cpu.cfs_period_us:100000\n",
      "/cg/mem/a/memory.limit_in_bytes:1024\n", "/cg/mem/b/memory.limit_in_bytes:2048\n",
      "/cg/mem/memory.limit_in_bytes:9223372036854771712\n"},
     0,
     2048},
    {"3:memory:/\n", V1("/"), {"/cg/mem/memory.limit_in_bytes:9223372036854771712\n"}, 0, 0},
    /* A mount that shows another cgroup, whose name only starts like ours. */
    {"3:memory:/docker/12\n", V1("/docker/1"), {"/cg/mem/memory.limit_in_bytes:4096\n"}, 0, 0},
    {"0::/\n", "1 0 0:1 / /c\\040g rw - cgroup2 none rw\n", {"/c g/memory.max:4096\n"}, 0, 4096},
    {"nonsense\n0::/\n", "- \n1 - cgroup2\n", {NULL}, 0, 0},
};

static void put(const char *root, const char *name, size_t name_length, const char *contents)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s%.*s", root, (int)name_length, name);
    for (char *slash = path; (slash = strchr(slash + 1, '/')); *slash = '/') {
        *slash = '\0';
        mkdir(path, 0700);
    }
    FILE *file = fopen(path, "w");
    ck_assert(file && fputs(contents, file) >= 0 && !fclose(file));
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status, (void)type, (void)walk;
    return remove(path);
}

START_TEST(the_lowest_limits_above_the_process_are_found)
{
    char root[] = "/tmp/nbq-cgroup-XXXXXX";
    ck_assert_ptr_nonnull(mkdtemp(root));
    put(root, "/proc/self/cgroup", NAME_MAX, machines[_i].membership);
    put(root, "/proc/self/mountinfo", NAME_MAX, machines[_i].mounts);
    for (const char *const *file = machines[_i].files; *file; file++)
        put(root, *file, strcspn(*file, ":"), strchr(*file, ':') + 1);
    struct cgroup_limits limits = cgroup_read_limits(root);
    nftw(root, remove_entry, 8, FTW_DEPTH);
    ck_assert_double_eq(limits.cores, machines[_i].cores);
    ck_assert_uint_eq(limits.memory, machines[_i].memory);
}

START_TEST(without_proc_there_is_no_limit)
{
    struct cgroup_limits limits = cgroup_read_limits("/no/such/root");
    ck_assert(limits.cores == 0 && !limits.memory);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("cgroup");
    TCase *tests = suite_add_case(suite, "cgroup");
    tcase_add_loop_test(tests, the_lowest_limits_above_the_process_are_found, 0,
                        COUNT_OF(machines));
    tcase_add_test(tests, without_proc_there_is_no_limit);
    return suite;
}
