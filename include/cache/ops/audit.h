/* Finds every chunk in the free masks, the magazines and the index, and compares with the
 * statistics. */
#pragma once

#include "cache/ops/stats.h"

/* As cache_audit(). No other thread may use the table meanwhile, not even upkeep. */
const char *audit_table(struct table *table, struct stats *stats);
