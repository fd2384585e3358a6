/* What a disk log has to remember through a restart. doc/disk.md describes the bytes. They name no
 * record: whoever kept a position holds its record again. */
#pragma once

#include "store/disk_log.h"

/* Makes all records durable, seals the files, and appends the state. Nothing may be appended from
 * here on. Sets errno on failure. */
bool disk_state_save(struct disk_log *log, struct buffer *state);

/* For a log that has just been opened. Returns false, with nothing changed, unless the files are
 * exactly as they were when this state was saved. */
bool disk_state_load(struct disk_log *log, const char *state, size_t length);

/* After a load: whether a record of this size can lie at this position. */
bool disk_state_covers(struct disk_log *log, uint64_t position, uint64_t size);
