#include "net/placement.h"

#include <assert.h>
#include <errno.h>
#include <hwloc.h>
#include <limits.h>
#include <sched.h>
#include <stdbool.h>
#include <stdlib.h>

#include "base/log.h"

struct placement {
    hwloc_topology_t topology;
    unsigned workers;
    hwloc_cpuset_t cpusets[];
};

unsigned placement_available_cores(void)
{
    cpu_set_t allowed[8]; /* the kernel's largest configuration */
    if (sched_getaffinity(0, sizeof allowed, allowed) != 0)
        return 1;
    return (unsigned)CPU_COUNT_S(sizeof allowed, allowed);
}

static bool divide(struct placement *placement)
{
    hwloc_topology_t topology = placement->topology;
    /* hwloc's x86 component would run on each core to probe it, even on cores that are not ours. */
    hwloc_topology_set_components(topology, HWLOC_TOPOLOGY_COMPONENTS_FLAG_BLACKLIST, "x86");
    hwloc_cpuset_t allowed = hwloc_bitmap_alloc();
    bool known = allowed && hwloc_topology_load(topology) == 0 &&
                 hwloc_get_cpubind(topology, allowed, HWLOC_CPUBIND_THREAD) == 0 &&
                 hwloc_topology_restrict(topology, allowed, 0) == 0;
    hwloc_bitmap_free(allowed);
    if (!known)
        return false;
    hwloc_obj_t root = hwloc_get_root_obj(topology);
    return hwloc_distrib(topology, &root, 1, placement->cpusets, placement->workers, INT_MAX, 0) ==
           0;
}

struct placement *placement_create(unsigned workers)
{
    struct placement *placement = calloc(1, sizeof *placement + workers * sizeof(hwloc_cpuset_t));
    if (placement && hwloc_topology_init(&placement->topology) == 0) {
        placement->workers = workers;
        if (divide(placement))
            return placement;
        placement_destroy(placement);
    } else {
        free(placement);
    }
    log_line(LOG_ALWAYS, "cannot read the machine's topology: the workers are not pinned to cores");
    return NULL;
}

void placement_destroy(struct placement *placement)
{
    if (!placement)
        return;
    for (unsigned i = 0; i < placement->workers; i++)
        hwloc_bitmap_free(placement->cpusets[i]);
    hwloc_topology_destroy(placement->topology);
    free(placement);
}

void placement_bind_this_thread(const struct placement *placement, unsigned worker)
{
    assert(!placement || worker < placement->workers);
    if (placement && placement->cpusets[worker] &&
        hwloc_set_cpubind(placement->topology, placement->cpusets[worker], HWLOC_CPUBIND_THREAD))
        log_line(LOG_VERBOSE, "worker %u is not pinned: %s", worker + 1, strerror(errno));
}
