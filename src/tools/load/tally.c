#include "tools/load/tally.h"

#include <math.h>

enum {
    FINE_COUNT = 1 << HISTOGRAM_FINE_BITS
};

void histogram_add(struct histogram *histogram, int64_t nanos)
{
    uint64_t value =
        nanos > 0 ? MIN_OF((uint64_t)nanos, (UINT64_C(1) << HISTOGRAM_TOP_BIT) - 1) : 0;
    int shift = 63 - __builtin_clzll(value | FINE_COUNT) - HISTOGRAM_FINE_BITS;
    histogram->buckets[((size_t)shift << HISTOGRAM_FINE_BITS) + (value >> shift)]++;
    histogram->count++;
    histogram->sum += (double)value;
    histogram->max = MAX_OF(histogram->max, value);
}

void histogram_merge(struct histogram *total, const struct histogram *part)
{
    for (size_t at = 0; at < HISTOGRAM_BUCKETS; at++)
        total->buckets[at] += part->buckets[at];
    total->count += part->count;
    total->sum += part->sum;
    total->max = MAX_OF(total->max, part->max);
}

uint64_t histogram_percentile(const struct histogram *histogram, double share)
{
    /* The product may be a rounding error above a whole number. */
    uint64_t rank = (uint64_t)fmax(ceil(share * (double)histogram->count - 1e-6), 1), seen = 0;
    for (size_t at = 0; at < HISTOGRAM_BUCKETS; at++) {
        seen += histogram->buckets[at];
        if (seen >= rank) {
            size_t shift = at < FINE_COUNT ? 0 : at / FINE_COUNT - 1;
            uint64_t top = ((uint64_t)(at - shift * FINE_COUNT + 1) << shift) - 1;
            return MIN_OF(top, histogram->max);
        }
    }
    return histogram->max;
}

void tally_merge(struct tally *total, const struct tally *part)
{
    if (!part->started)
        return;
    for (enum counter counter = 0; counter < COUNTERS; counter++)
        tally_count(total, counter, tally_get(part, counter));
    for (size_t timing = 0; timing < TIMINGS; timing++)
        histogram_merge(&total->timings[timing], &part->timings[timing]);
    total->started = total->started ? MIN_OF(total->started, part->started) : part->started;
    total->ended = MAX_OF(total->ended, part->ended);
    total->cpu_seconds += part->cpu_seconds;
    fault_record(&total->first_error, "%s", part->first_error.text);
}
