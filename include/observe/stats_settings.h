/* `stats settings`: the options as they hold now, and the settings of memcached that have none. */
#pragma once

#include "config/options.h"
#include "observe/report.h"
#include "observe/sample.h"

void stats_settings_report(const struct options *options, const struct sample *sample,
                           struct report *report);
