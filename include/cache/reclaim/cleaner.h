/* Makes room in the disk tier, a segment at a time. It reads the segment, and asks the index which
 * of its records are still held. It *rescues* those, by appending them anew. If the disk is full it
 * rescues only items that were hit after the segment was begun, and evicts the others. */
#pragma once

#include "cache/reclaim/tier.h"

/* Empties one segment, and returns false if none needs that. It waits for the disk. Only one thread
 * may call it at a time. */
bool cleaner_run(struct tier *tier, struct session *session);
