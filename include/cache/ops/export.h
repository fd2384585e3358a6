/* Lists a table's items, the hottest first. No other thread uses the table, not even upkeep. Each
 * call is as the one in cache/transfer.h. */
#pragma once

#include "cache/table/table.h"
#include "cache/transfer.h"

struct cache_summary export_summarize(const struct table *table);
bool export_sort(struct table *table, unsigned threads, uint64_t *positions);
void export_visit(const struct table *table, uint64_t first, size_t count,
                  cache_record_visitor *visit, void *context);
bool export_next_run(const struct table *table, struct cache_pin *rest, struct iovec *run);
