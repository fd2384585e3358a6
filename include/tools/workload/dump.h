/* The keys in a server's dump, each as one read: `lru_crawler metadump`, `lru_crawler mgdump` or
 * `stats cachedump`. */
#pragma once

#include "tools/workload/reader.h"

bool dump_has_line(struct span line);
struct reader *dump_open(struct text *text, const struct trace_options *options,
                         struct fault *fault);
