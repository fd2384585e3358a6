/* Moves values from memory to the disk tier. The value is only copied into a write buffer, so none
 * of this waits for the disk.
 *
 * Copying a large value would hold the shard's lock too long. So the functions that take an entry
 * release that lock meanwhile, and look the item up again before they change it. */
#pragma once

#include "cache/reclaim/tier.h"

enum spill_result {
    SPILL_DONE,
    SPILL_GONE,    /* someone else has unlinked the item meanwhile; the entry is void */
    SPILL_LATER,   /* the item has changed, or the cleaner is behind */
    SPILL_REFUSED, /* the tier does not take it */
};

/* Gives a live item, which has the field ITEM_DISK, a copy on disk. */
enum spill_result spill_copy(struct tier *tier, struct session *session, struct entry *entry);

/* Replaces a live item whose chunk the caller owns by a stub. With SPILL_DONE, as with SPILL_GONE,
 * the item is unlinked and its chunk is to be freed; `entry` still names that chunk. */
enum spill_result spill_victim(struct tier *tier, struct session *session, struct entry *entry);

/* Spills the items of one page that have been idle for so many ticks. The caller holds no lock. */
void spill_idle_items(struct tier *tier, struct session *session, page_id page, uint64_t min_idle);
