/* The disk tier's background work: the cleaner, and spilling items that have been idle for
 * CACHE_DISK_ITEM_AGE. Both wait for the disk, so they have a thread of their own. Private to
 * src/cache. */
#pragma once

#include <stdbool.h>

struct session;
struct tier;

/* No one else may use the session. Returns NULL if memory runs out. */
struct disk_upkeep *disk_upkeep_create(struct tier *tier, struct session *session);
/* Without this, the owner calls disk_upkeep_run(). Sets errno on failure. */
bool disk_upkeep_start(struct disk_upkeep *upkeep);
/* Stops the thread. */
void disk_upkeep_destroy(struct disk_upkeep *upkeep);

/* Does one slice of the work. Returns true while more is waiting. */
bool disk_upkeep_run(struct disk_upkeep *upkeep);

/* Between these two, the thread does nothing. */
void disk_upkeep_pause(struct disk_upkeep *upkeep);
void disk_upkeep_resume(struct disk_upkeep *upkeep);
