/* Requests from a list of keys, or from delimited columns. */
#pragma once

#include "tools/workload/reader.h"

struct reader *table_open(struct text *text, const struct trace_options *options,
                          struct fault *fault);
