#include "daemon/cgroup.h"

#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/compiler.h"
#include "base/small_file.h"

/* For no limit, v1 shows a number just under 2^63. */
#define MEMORY_UNLIMITED (UINT64_C(1) << 62)

/* A line of /proc/self/cgroup. Version 2 has one hierarchy, whose list of controllers is empty. */
struct membership {
    const char *controllers;
    const char *path;
};

static FILE *open_under(const char *root, const char *name)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s%s", root, name);
    return fopen(path, "re");
}

/* The file's `position`th number, from 0. It is 0 for "max", for -1 and for a missing file. */
static uint64_t read_number(const char *folder, const char *name, unsigned position)
{
    char path[2 * PATH_MAX], text[64];
    snprintf(path, sizeof path, "%s/%s", folder, name);
    small_file_read(path, text, sizeof text);
    const char *word = position ? text + strcspn(text, " ") : text;
    long long number = strtoll(word, NULL, 10);
    return (uint64_t)MAX_OF(number, 0);
}

static void lower_cores(struct cgroup_limits *limits, uint64_t quota, uint64_t period)
{
    double cores = period ? (double)quota / (double)period : 0;
    if (cores > 0 && (limits->cores == 0 || cores < limits->cores))
        limits->cores = cores;
}

static void lower_memory(struct cgroup_limits *limits, uint64_t bytes)
{
    if (bytes && bytes < MEMORY_UNLIMITED && (!limits->memory || bytes < limits->memory))
        limits->memory = bytes;
}

/* A folder has only the files of its own version and controllers. */
static void read_folder(struct cgroup_limits *limits, const char *folder)
{
    lower_cores(limits, read_number(folder, "cpu.max", 0), read_number(folder, "cpu.max", 1));
    lower_cores(limits, read_number(folder, "cpu.cfs_quota_us", 0),
                read_number(folder, "cpu.cfs_period_us", 0));
    lower_memory(limits, read_number(folder, "memory.max", 0));
    lower_memory(limits, read_number(folder, "memory.high", 0));
    lower_memory(limits, read_number(folder, "memory.limit_in_bytes", 0));
}

/* Whether the first name of `names` is in the list. Both have commas between their names. */
static bool lists_first(const char *list, const char *names)
{
    size_t wanted = strcspn(names, ",");
    for (size_t length;; list += length + 1) {
        length = strcspn(list, ",");
        if (length == wanted && !strncmp(list, names, length))
            return true;
        if (!list[length])
            return false;
    }
}

/* In mountinfo, a space or a backslash in a path is written as a backslash and three octal digits.
 */
static const char *unescape(char *path)
{
    char *out = path;
    for (const char *at = path; *at; at++) {
        bool escaped = *at == '\\' && strspn(at + 1, "01234567") >= 3;
        *out++ = (char)(escaped ? (at[1] - '0') * 64 + (at[2] - '0') * 8 + at[3] - '0' : *at);
        at += escaped ? 3 : 0;
    }
    *out = '\0';
    return path;
}

/* A line of mountinfo is: ID PARENT DEVICE TOP MOUNT-POINT ... - TYPE SOURCE OPTIONS. TOP is the
 * cgroup that the mount point shows, which in a container is often the container's own. */
static void read_mount(struct cgroup_limits *limits, const char *root, char *line,
                       const struct membership *membership)
{
    char *left[5], *right[3], *tail = strstr(line, " - ");
    if (!tail)
        return;
    *tail = '\0';
    tail += strlen(" - ");
    for (size_t at = 0; at < COUNT_OF(left); at++)
        left[at] = strsep(&line, " ");
    for (size_t at = 0; at < COUNT_OF(right); at++)
        right[at] = strsep(&tail, " \n");
    if (!left[4] || !right[2])
        return;
    bool is_v1 = *membership->controllers;
    if (strcmp(right[0], is_v1 ? "cgroup" : "cgroup2") != 0 ||
        (is_v1 && !lists_first(right[2], membership->controllers)))
        return;

    const char *top = unescape(left[3]), *path = membership->path;
    size_t shared = strcmp(top, "/") ? strlen(top) : 0;
    if (strncmp(path, top, shared) != 0 || (path[shared] && path[shared] != '/'))
        return;
    char folder[PATH_MAX];
    int mount_length = snprintf(folder, sizeof folder, "%s%s", root, unescape(left[4]));
    if ((size_t)mount_length + strlen(path) >= sizeof folder)
        return;
    snprintf(folder + mount_length, sizeof folder - mount_length, "%s", path + shared);
    for (char *end = folder + strlen(folder); end; end = strrchr(folder + mount_length, '/')) {
        *end = '\0';
        read_folder(limits, folder);
    }
}

static void read_hierarchy(struct cgroup_limits *limits, const char *root,
                           const struct membership *membership)
{
    FILE *mounts = open_under(root, "/proc/self/mountinfo");
    if (!mounts)
        return;
    char *line = NULL;
    for (size_t size = 0; getline(&line, &size, mounts) > 0;)
        read_mount(limits, root, line, membership);
    free(line);
    fclose(mounts);
}

struct cgroup_limits cgroup_read_limits(const char *root)
{
    struct cgroup_limits limits = {0};
    FILE *memberships = open_under(root, "/proc/self/cgroup");
    if (!memberships)
        return limits;
    char *line = NULL;
    for (size_t size = 0; getline(&line, &size, memberships) > 0;) {
        char *rest = line;
        strsep(&rest, ":");
        struct membership membership = {.controllers = strsep(&rest, ":")};
        membership.path = strsep(&rest, "\n");
        if (membership.path)
            read_hierarchy(&limits, root, &membership);
    }
    free(line);
    fclose(memberships);
    return limits;
}
