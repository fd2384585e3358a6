#include "cache/reclaim/rate.h"

#include <math.h>
#include <stdbool.h>

#define HITS_KEPT 200.0      /* enough for an error of 7% */
#define HITS_TO_COMPARE 16.0 /* seen or expected, before the latest evidence is judged */
#define CHANGE_FACTOR 3.0
/* Requests come in bursts. A lull shorter than this does not show that a rate has fallen. */
#define LULL_TURNS 1.0

void rate_observe(struct rate *rate, struct evidence evidence, double turns)
{
    struct evidence *settled = &rate->settled, *latest = &rate->latest;
    latest->hits += evidence.hits;
    latest->exposure += evidence.exposure;
    rate->latest_turns += turns;
    double expected =
        settled->exposure > 0 ? (settled->hits + 1) / settled->exposure * latest->exposure : 0;
    if (latest->hits < HITS_TO_COMPARE && expected < HITS_TO_COMPARE)
        return;
    bool rose = latest->hits > expected * CHANGE_FACTOR;
    bool fell = latest->hits * CHANGE_FACTOR < expected;
    if (fell && rate->latest_turns < LULL_TURNS)
        return;
    double kept = rose || fell ? 0 : fmin(HITS_KEPT / (settled->hits + latest->hits), 1);
    *rate = (struct rate){.settled = {settled->hits * kept + latest->hits,
                                      settled->exposure * kept + latest->exposure}};
}

void rate_scale(struct rate *rate, double factor)
{
    if (rate->settled.hits + rate->latest.hits < 1)
        return;
    rate->settled.exposure /= factor;
    rate->latest.exposure /= factor;
}

struct bounds rate_bounds(const struct rate *rate)
{
    double hits = rate->settled.hits + rate->latest.hits;
    double exposure = rate->settled.exposure + rate->latest.exposure;
    if (exposure <= 0)
        return (struct bounds){.high = INFINITY};
    double error = sqrt(hits);
    return (struct bounds){fmax(hits - error, 0) / exposure, hits / exposure,
                           (hits + 1 + error) / exposure};
}
