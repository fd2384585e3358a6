/* Distributions of sizes and of times. */
#pragma once

#include "base/random.h"
#include "tools/workload/cli.h"

enum {
    DISTRIBUTION_CHOICES_MAX = 32
};

enum distribution_kind {
    DISTRIBUTION_UNSET,
    DISTRIBUTION_FIXED,       /* N */
    DISTRIBUTION_UNIFORM,     /* uniform:LOW,HIGH */
    DISTRIBUTION_NORMAL,      /* normal:MEAN,DEVIATION */
    DISTRIBUTION_LOGNORMAL,   /* lognormal:MEDIAN,SIGMA */
    DISTRIBUTION_EXPONENTIAL, /* exponential:MEAN */
    DISTRIBUTION_PARETO,      /* pareto:SCALE,SHAPE, the generalized one from 0 */
    DISTRIBUTION_CHOICE,      /* N=WEIGHT,N=WEIGHT... */
};

struct distribution {
    enum distribution_kind kind;
    size_t count;
    double values[DISTRIBUTION_CHOICES_MAX]; /* the parameters, or the choices */
    double shares[DISTRIBUTION_CHOICES_MAX]; /* of the choices, summed up to each */
    double least, most;                      /* samples beyond these are moved to them */
};

/* Both fill a struct distribution, within the option's bounds. */
cli_parser distribution_parse_bytes;   /* k, m and g are powers of 1,024 */
cli_parser distribution_parse_seconds; /* us, ms and s */

double distribution_sample(const struct distribution *distribution, uint64_t *random);

/* A whole number that depends on `identity` alone, such as the size of one key's value. */
uint32_t distribution_size_of(const struct distribution *distribution, uint64_t identity);

/* No sample is larger. */
double distribution_most(const struct distribution *distribution);

/* Uniform in [0, 1). */
static inline double distribution_unit(uint64_t *random)
{
    return (double)(random_next(random) >> 11) * 0x1p-53;
}

double distribution_standard_normal(uint64_t *random);
