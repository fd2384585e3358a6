#pragma once

#include "restart/job.h"

struct restart_saved {
    uint64_t items, bytes;
    int error; /* an errno, or 0. After one, the file has some of the hottest items. */
};

/* Writes the cache to an empty file, the hottest items first, and syncs it. The cache can only be
 * destroyed afterwards. */
struct restart_saved restart_save(struct restart_job *job, int fd);
