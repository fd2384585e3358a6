#pragma once

#include "tools/sim/model.h"

/* A curve is a policy (with one growth factor) at each of the sizes, which rise. */
struct results {
    const struct settings *settings;
    struct run *runs; /* curve after curve; a policy's curves are together */
    size_t curves, sizes;
};

static inline const struct run *results_at(const struct results *results, size_t curve, size_t size)
{
    return &results->runs[curve * results->sizes + size];
}

static inline double run_miss_ratio(const struct run *run)
{
    return (double)run->misses / (double)run->requests;
}

/* The table and the recommendation. */
void report_table(const struct results *results);
void report_csv(const struct results *results);
