/* What comes before and after the calls of cache_import(). Upkeep is paused throughout. */
#pragma once

#include "cache/table/table.h"
#include "cache/transfer.h"

void import_prepare(struct table *table, const struct cache_summary *summary);
void import_fill_policies(struct table *table, unsigned threads);
