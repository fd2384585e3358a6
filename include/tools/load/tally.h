/* What came of the requests of one phase. One thread writes a tally; others may read its counters
 * meanwhile, and the rest once it is done. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "tools/workload/fault.h"

/* Commands count when their answer comes. */
enum counter {
    COUNT_REQUESTS, /* a multi-get is one, and a fill is none */
    COUNT_HITS,
    COUNT_MISSES,
    COUNT_SETS,
    COUNT_ADDS,
    COUNT_REPLACES,
    COUNT_DELETES,
    COUNT_FILLS, /* the sets that follow misses in look-aside mode */
    COUNT_NOT_STORED,
    COUNT_DELETE_MISSES,
    COUNT_ERRORS,
    COUNT_WRONG_VALUES,
    COUNT_UNANSWERED,
    COUNT_UNSENT, /* due in an open loop, but still waiting for a connection at the end */
    COUNT_BYTES_SENT,
    COUNT_BYTES_RECEIVED,
    COUNTERS
};

enum timing {
    TIMING_GET,
    TIMING_WRITE,
    TIMING_SEND_LAG, /* in an open loop: from the intended send time to the real one */
    TIMINGS
};

enum {
    HISTOGRAM_FINE_BITS = 7, /* a bucket is at most 1/128 of its values wide */
    HISTOGRAM_TOP_BIT = 46,  /* 19 hours */
    HISTOGRAM_BUCKETS = (HISTOGRAM_TOP_BIT - HISTOGRAM_FINE_BITS + 1) << HISTOGRAM_FINE_BITS,
};

/* Durations in nanoseconds. A zeroed struct is empty. */
struct histogram {
    uint64_t count, max;
    double sum;
    uint64_t buckets[HISTOGRAM_BUCKETS];
};

struct tally {
    _Atomic uint64_t counters[COUNTERS];
    int64_t started, ended; /* clock_precise(); 0 if the phase never ran */
    double cpu_seconds;
    struct fault first_error; /* about the first error or wrong value */
    struct histogram timings[TIMINGS];
};

static inline void tally_count(struct tally *tally, enum counter counter, uint64_t amount)
{
    add_relaxed(&tally->counters[counter], amount);
}

static inline uint64_t tally_get(const struct tally *tally, enum counter counter)
{
    return load_relaxed(&tally->counters[counter]);
}

void tally_merge(struct tally *total, const struct tally *part);

void histogram_add(struct histogram *histogram, int64_t nanos);
void histogram_merge(struct histogram *total, const struct histogram *part);

/* The least value that `share` of the samples do not exceed, rounded up by under 1%. */
uint64_t histogram_percentile(const struct histogram *histogram, double share);
