/* The limits that a container or a systemd unit has set for the process, in cgroup v1 or v2. */
#pragma once

#include <stdint.h>

/* The lowest that the process's cgroup and those above it set. 0 stands for no limit. */
struct cgroup_limits {
    double cores; /* the CPU quota: 1.5 is the time of one core and a half */
    uint64_t memory;
};

/* `root` goes before /proc and the cgroups' mount points: it is "" except in tests. What cannot be
 * read counts as no limit. */
struct cgroup_limits cgroup_read_limits(const char *root);
