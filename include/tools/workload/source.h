/* The bytes of a file or pipe, unpacked if they are gzip, xz or zstd. An archive that is cut short
 * or damaged is a fault, never an end. */
#pragma once

#include <stdint.h>
#include <sys/types.h>

#include "tools/workload/fault.h"

struct source;

/* Leaves a regular file's position alone, so several sources may share its descriptor, which stays
 * the caller's. Waiting on a pipe ends in a fault once `*cancel` (optional) is set. All faults go
 * to `fault`. */
struct source *source_open(int fd, const _Atomic bool *cancel, struct fault *fault);
void source_close(struct source *source);

/* Fills `out` unless the end comes first. Returns the number of bytes, or -1. */
ssize_t source_read(struct source *source, char *out, size_t room);

/* The share of the file that has been read; negative for a pipe. */
double source_progress(const struct source *source);
