/* Requests from a text trace: a list of keys, or delimited columns. The calls are trace.h's. */
#pragma once

#include "tools/workload/text.h"
#include "tools/workload/trace.h"

struct table;

struct table *table_open(struct source *source, struct span head,
                         const struct trace_options *options, struct fault *fault);
void table_close(struct table *table);
bool table_next(struct table *table, struct trace_request *request);
bool table_has(const struct table *table, enum trace_column column);
