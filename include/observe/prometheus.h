/* The statistics in Prometheus's text format, for /metrics and so for the status page. */
#pragma once

#include "observe/stats.h"

/* Appends every statistic whose row declares a metric. Sets `text->failed` if memory runs out. */
void prometheus_render(struct stats_registry *stats, struct buffer *text);
