/* Tells which items on disk are read often enough to come back to memory.
 *
 * A hit is *recent* until the disk has served a quarter of the memory limit in other values. An
 * item comes back with its third hit, if each came while the one before was recent. So it would
 * have been hit in memory too, and a long scan, however often it is repeated,
 * brings nothing back. Keys share slots and threads race for them, which only costs accuracy. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct recent_hits;

/* For a cache with this memory limit. Returns NULL if memory runs out. */
struct recent_hits *recent_hits_create(uint64_t limit);
void recent_hits_destroy(struct recent_hits *recent);
size_t recent_hits_bytes(const struct recent_hits *recent);

/* Records a hit on a value of this length. Returns true if its item should come back. */
bool recent_hits_note(struct recent_hits *recent, uint64_t hash, uint32_t length);
