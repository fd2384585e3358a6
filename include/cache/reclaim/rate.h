/* Estimates how often something is hit, from few hits, and says how sure that is.
 *
 * The rate is hits over *exposure*: the number of items watched, times the time for which they
 * were. Old evidence gives way only to new, so a rate that is seldom observed is known as well as
 * one that is observed all the time; it just takes longer. When the latest evidence plainly
 * contradicts the rest, the workload has changed, and the rest is dropped. */
#pragma once

struct evidence {
    double hits;
    double exposure;
};

/* Zero is a valid start. */
struct rate {
    struct evidence settled;
    struct evidence latest;
    double latest_turns;
};

/* `turns` is the time that this evidence took, in times that the cache was refilled. */
void rate_observe(struct rate *rate, struct evidence evidence, double turns);
/* The rate is expected to be `factor` times what it was. */
void rate_scale(struct rate *rate, double factor);

/* The estimate, and about one standard deviation below and above it. Without hits the lower bound
 * is 0, and without exposure the upper one is infinite. */
struct bounds {
    double low, likely, high;
};

struct bounds rate_bounds(const struct rate *rate);
