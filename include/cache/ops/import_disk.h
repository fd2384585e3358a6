/* The disk tier's part in an import. */
#pragma once

#include "cache/reclaim/tier.h"
#include "cache/transfer.h"

/* These two give the location of a record that the caller then holds, for a stub. */

/* For a record whose value is `elsewhere`. The results are those of cache_import(). */
enum cache_result import_disk_adopt(struct tier *tier, const struct cache_record *record,
                                    uint32_t max_value, uint64_t *location);

/* Writes an ordinary record's value to the disk, if the memory that is left is needed for the keys
 * that are still to come. CACHE_NOT_STORED: it is to go into memory, and `source` was not called.
 */
enum cache_result import_disk_divert(struct tier *tier, const struct cache_record *record,
                                     cache_value_source *source, void *context, uint64_t *location);

/* A chunk for a stub. It may overdraw the budget a little, which values can pay back by going to
 * the disk. */
node_id import_disk_take_chunk(struct session *session, struct slab_class *class);
