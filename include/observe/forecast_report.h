/* The forecast as an operator gets it: miss ratios, and one sentence of advice. */
#pragma once

#include "base/buffer.h"
#include "observe/forecast.h"
#include "observe/report.h"

struct forecast_report {
    const char *off; /* why there is no forecast; NULL if there is one */
    const struct policy_type *other_policy;
    uint64_t reads, misses; /* of the real cache */
    struct forecast_counts counts;
};

/* The shadows' misses, corrected by how far the one with the real settings is from the real cache.
 * Most of the sample's error is common to all shadows, and so drops out. */
double forecast_report_miss_ratio(const struct forecast_report *forecast, enum shadow_id id);

enum {
    FORECAST_ADVICE_MAX = 200
};
void forecast_report_advice(const struct forecast_report *forecast,
                            char advice[static FORECAST_ADVICE_MAX]);

/* `stats forecast`. */
void forecast_report_stats(const struct forecast_report *forecast, struct report *report);
/* Its part of /metrics. */
void forecast_report_metrics(const struct forecast_report *forecast, struct buffer *text);
