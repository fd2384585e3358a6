#include "tools/workload/distribution.h"

#include <math.h>
#include <stdio.h>
#include <string.h>

static const struct {
    const char *prefix;
    size_t parameters;
} forms[] = {
    [DISTRIBUTION_FIXED] = {"fixed:", 1},
    [DISTRIBUTION_UNIFORM] = {"uniform:", 2},
    [DISTRIBUTION_NORMAL] = {"normal:", 2},
    [DISTRIBUTION_LOGNORMAL] = {"lognormal:", 2},
    [DISTRIBUTION_EXPONENTIAL] = {"exponential:", 1},
    [DISTRIBUTION_PARETO] = {"pareto:", 2},
};

struct parse {
    struct distribution *distribution;
    const struct cli_unit *units;
};

static bool refuse(struct fault *fault)
{
    return fault_set(fault, "expected N, uniform:LOW,HIGH, normal:MEAN,DEVIATION, "
                            "lognormal:MEDIAN,SIGMA, exponential:MEAN, pareto:SCALE,SHAPE or "
                            "N=WEIGHT,N=WEIGHT...");
}

static bool parse_part(const struct cli_option *option, const char *text, void *field,
                       struct fault *fault)
{
    const struct parse *parse = field;
    struct distribution *distribution = parse->distribution;
    size_t at = distribution->count++;
    if (at == DISTRIBUTION_CHOICES_MAX)
        return fault_set(fault, "at most %d choices", DISTRIBUTION_CHOICES_MAX);
    char number[64];
    size_t length = strcspn(text, "=");
    snprintf(number, sizeof number, "%.*s", (int)length, text);
    bool choice = distribution->kind == DISTRIBUTION_CHOICE;
    if (!cli_quantity(number, parse->units, &distribution->values[at]) ||
        choice != (text[length] == '=') ||
        (choice && !cli_quantity(text + length + 1, NULL, &distribution->shares[at])))
        return refuse(fault);

    bool is_spread = at == 1 && !choice && distribution->kind != DISTRIBUTION_UNIFORM;
    double value = distribution->values[at];
    return is_spread || (value >= option->least && value <= option->most) ||
           fault_set(fault, "%s is not within %.10g to %.10g", number, option->least, option->most);
}

static bool sum_shares(struct distribution *distribution, struct fault *fault)
{
    for (size_t at = 1; at < distribution->count; at++)
        distribution->shares[at] += distribution->shares[at - 1];
    double total = distribution->shares[distribution->count - 1];
    if (total <= 0 || !isfinite(total))
        return fault_set(fault, "the weights must add up to more than 0");
    for (size_t at = 0; at < distribution->count; at++)
        distribution->shares[at] /= total;
    return true;
}

static bool parse_with_units(const struct cli_option *option, const char *text,
                             const struct cli_unit *units, struct distribution *distribution,
                             struct fault *fault)
{
    *distribution = (struct distribution){
        .kind = strchr(text, '=') ? DISTRIBUTION_CHOICE : DISTRIBUTION_FIXED,
        .least = option->least,
        .most = option->most,
    };
    for (size_t kind = DISTRIBUTION_FIXED; kind < COUNT_OF(forms); kind++) {
        if (!strncmp(text, forms[kind].prefix, strlen(forms[kind].prefix))) {
            distribution->kind = (enum distribution_kind)kind;
            text += strlen(forms[kind].prefix);
            break;
        }
    }
    struct parse parse = {distribution, units};
    if (!cli_each(option, text, &parse, fault, parse_part))
        return false;
    if (distribution->kind == DISTRIBUTION_CHOICE)
        return sum_shares(distribution, fault);
    if (distribution->count != forms[distribution->kind].parameters)
        return refuse(fault);
    return distribution->kind != DISTRIBUTION_UNIFORM ||
           distribution->values[0] <= distribution->values[1] ||
           fault_set(fault, "the lower bound must come first");
}

bool distribution_parse_bytes(const struct cli_option *option, const char *text, void *field,
                              struct fault *fault)
{
    static const struct cli_unit units[] = {
        {"b", 1},       {"k", 0x1p10}, {"kb", 0x1p10}, {"m", 0x1p20},
        {"mb", 0x1p20}, {"g", 0x1p30}, {"gb", 0x1p30}, {0}};
    return parse_with_units(option, text, units, field, fault);
}

bool distribution_parse_seconds(const struct cli_option *option, const char *text, void *field,
                                struct fault *fault)
{
    return parse_with_units(option, text, cli_time_units, field, fault);
}

/* Marsaglia's polar method. */
double distribution_standard_normal(uint64_t *random)
{
    for (;;) {
        double x = 2 * distribution_unit(random) - 1, y = 2 * distribution_unit(random) - 1;
        double square = x * x + y * y;
        if (square > 0 && square < 1)
            return x * sqrt(-2 * log(square) / square);
    }
}

static double sample_unbounded(const struct distribution *distribution, uint64_t *random)
{
    double first = distribution->values[0], second = distribution->values[1];
    switch (distribution->kind) {
    case DISTRIBUTION_UNIFORM:
        return first + (second - first) * distribution_unit(random);
    case DISTRIBUTION_NORMAL:
        return first + second * distribution_standard_normal(random);
    case DISTRIBUTION_LOGNORMAL:
        return first * exp(second * distribution_standard_normal(random));
    case DISTRIBUTION_EXPONENTIAL: /* is Pareto's with the shape 0 */
    case DISTRIBUTION_PARETO: {
        double exponential = -log(1 - distribution_unit(random));
        return first * (second > 0 ? expm1(second * exponential) / second : exponential);
    }
    case DISTRIBUTION_CHOICE: {
        double share = distribution_unit(random);
        size_t at = 0;
        while (share >= distribution->shares[at])
            at++;
        return distribution->values[at];
    }
    default:
        return first;
    }
}

double distribution_sample(const struct distribution *distribution, uint64_t *random)
{
    double sample = sample_unbounded(distribution, random);
    return sample > distribution->least ? MIN_OF(sample, distribution->most) : distribution->least;
}

uint32_t distribution_size_of(const struct distribution *distribution, uint64_t identity)
{
    uint32_t first = (uint32_t)distribution->values[0];
    if (likely(distribution->kind == DISTRIBUTION_FIXED))
        return first;
    uint64_t random = random_next(&identity);
    /* Rounding a uniform sample would make the lowest and highest size half as likely as the
     * rest. */
    if (distribution->kind == DISTRIBUTION_UNIFORM)
        return first +
               (uint32_t)random_below(&random, (uint64_t)distribution->values[1] - first + 1);
    return (uint32_t)lround(distribution_sample(distribution, &random));
}

double distribution_most(const struct distribution *distribution)
{
    enum distribution_kind kind = distribution->kind;
    if (kind != DISTRIBUTION_FIXED && kind != DISTRIBUTION_UNIFORM && kind != DISTRIBUTION_CHOICE)
        return distribution->most;
    double most = 0;
    for (size_t at = 0; at < distribution->count; at++)
        most = MAX_OF(most, distribution->values[at]);
    return ceil(most);
}
