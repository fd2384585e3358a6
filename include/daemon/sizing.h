/* Fits the workers and the memory limit to the machine or the container. */
#pragma once

#include "config/settings.h"
#include "daemon/cgroup.h"

/* Chooses the number of workers unless -t gave it, and turns pinning off where it would harm.
 * `cores` are those that the process may run on. */
void sizing_choose_threads(struct settings *settings, unsigned cores,
                           const struct cgroup_limits *cgroup);

/* What the process will need beside the cache. Call it before the cache and the workers exist. */
uint64_t sizing_overhead(const struct settings *settings);

/* Takes the limit that the cache got as the setting, with a warning if it is less than -m. */
void sizing_adopt_limit(struct settings *settings, uint64_t limit);
/* Warns if the process will outgrow -m, or -m the memory that there is. */
void sizing_warn(const struct settings *settings, const struct cgroup_limits *cgroup);
