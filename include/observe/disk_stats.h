/* The disk tier's statistics, under the names that memcached's extstore gives them. */
#pragma once

#include "observe/report.h"
#include "observe/sample.h"

/* Both need a cache with a disk tier. */
void disk_stats_collect(struct cache *cache, struct sample *sample);
void disk_stats_report_segments(struct cache *cache, struct report *report);
