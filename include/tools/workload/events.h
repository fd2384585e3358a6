/* Requests from the output of `watch`, nbqcached's or memcached's.
 *
 * memcached logs the lookup that a store or a delete makes as if a client had fetched the key;
 * nbqcached does not. The lines look alike, so the first of them decide whose they are, and in
 * memcached's a fetch is dropped if a store or a delete of its key follows at once. */
#pragma once

#include "tools/workload/reader.h"

bool events_has_line(struct span line);
struct reader *events_open(struct text *text, const struct trace_options *options,
                           struct fault *fault);
