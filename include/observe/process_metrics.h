/* What memcached_exporter reads from /proc when it is given the daemon's pid file. Some of it is
 * slow to find, so only /metrics has it. */
#pragma once

#include "observe/sample.h"

/* Adds to a sample from stats_sample(). What the system does not tell is left out. */
void process_metrics_collect(struct sample *sample);
