/* ext_path: opens the disk tier, and carries it through a restart. Calls that fail put one line
 * with the cause into `error`. */
#pragma once

#include "config/settings.h"
#include "restart/job.h"

/* Looks at the paths, and changes nothing. */
bool disk_tier_check(const struct settings *settings, struct buffer *error);
/* Call it as the user who is to own the files, before the cache has sessions. */
bool disk_tier_open(struct cache *cache, struct settings *settings, struct buffer *error);
/* For the restart file, which is loaded between these two. */
struct restart_tier disk_tier_for_restart(struct cache *cache);
bool disk_tier_start(struct cache *cache, struct buffer *error);
