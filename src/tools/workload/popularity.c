#include "tools/workload/popularity.h"

#include <assert.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "tools/workload/distribution.h"

/* Zipf's law is drawn exactly, from a table that stays in the processor's cache for any number of
 * keys. Ranks are cut into bands within which the weight falls by little. Walker's alias method
 * picks a band as if all its ranks weighed as much as the first, a rank in it is drawn uniformly,
 * and that is kept in proportion to its true weight. Only a few draws need the power function. */
struct zipf_band {
    uint64_t first, width; /* ranks count from 1 */
    double floor;          /* the last rank's weight over the first's */
    double share;          /* of the draws of this band that stay with it, */
    size_t alias;          /* and where the others go */
};

enum {
    BAND_FINENESS = 32 /* a band is this many times narrower than its first rank */
};

static const struct {
    const char *name;
    double usual, most;
} forms[] = {
    [POPULARITY_UNIFORM] = {"uniform", 0, 0},
    [POPULARITY_NORMAL] = {"normal", 0.15, 10},
    [POPULARITY_ZIPF] = {"zipf", 0.99, 10},
};

bool popularity_parse(const struct cli_option *option, const char *text, void *field,
                      struct fault *fault)
{
    (void)option;
    size_t length = strcspn(text, ":");
    for (size_t kind = POPULARITY_UNIFORM; kind < COUNT_OF(forms); kind++) {
        double parameter = forms[kind].usual;
        if (length != strlen(forms[kind].name) || strncmp(text, forms[kind].name, length) != 0)
            continue;
        if (text[length] &&
            (!cli_quantity(text + length + 1, NULL, &parameter) || parameter > forms[kind].most))
            break;
        *(struct popularity *)field =
            (struct popularity){.kind = (enum popularity_kind)kind, .parameter = parameter};
        return true;
    }
    return fault_set(fault, "expected uniform, zipf[:EXPONENT], or normal[:DEVIATION] as a share "
                            "of the keys; either number from 0 to 10");
}

static uint64_t band_width(uint64_t first, uint64_t keys)
{
    return MIN_OF(first / BAND_FINENESS + 1, keys - first + 1);
}

/* Builds the alias table. The bands' shares average 1 at first, and each band below 1 is filled up
 * from one above 1, which becomes its alias. */
static void pair_bands(struct zipf_band *bands, size_t count)
{
    size_t donor = 0;
    for (size_t next = 0; next < count; next++) {
        for (size_t poor = next; bands[poor].share < 1 && bands[poor].alias == poor;) {
            while (donor < count && bands[donor].share < 1)
                donor++;
            if (donor == count)
                return; /* what is left over is rounding */
            bands[poor].alias = donor;
            bands[donor].share -= 1 - bands[poor].share;
            poor = donor;
        }
    }
}

bool popularity_prepare(struct popularity *popularity, uint64_t keys)
{
    popularity->keys = keys;
    if (popularity->kind != POPULARITY_ZIPF)
        return true;
    size_t count = 1;
    for (uint64_t first = 2; first <= keys; first += band_width(first, keys))
        count++;
    struct zipf_band *bands = calloc(count, sizeof *bands);
    if (!bands)
        return false;
    double total = 0, exponent = popularity->parameter;
    for (uint64_t at = 0, first = 1; at < count; first += bands[at++].width) {
        uint64_t width = band_width(first, keys);
        bands[at] = (struct zipf_band){
            .first = first,
            .width = width,
            .floor = pow((double)first / (double)(first + width - 1), exponent),
            .share = (double)width * pow((double)first, -exponent),
            .alias = at,
        };
        total += bands[at].share;
    }
    for (size_t at = 0; at < count; at++)
        bands[at].share *= (double)count / total;
    pair_bands(bands, count);
    popularity->bands = bands;
    popularity->band_count = count;
    return true;
}

void popularity_free(struct popularity *popularity)
{
    free(popularity->bands);
    popularity->bands = NULL;
}

static uint64_t sample_zipf(const struct popularity *popularity, uint64_t *random)
{
    for (;;) {
        size_t at = random_below(random, popularity->band_count);
        const struct zipf_band *band = &popularity->bands[at];
        band = &popularity->bands[distribution_unit(random) < band->share ? at : band->alias];
        uint64_t rank = band->first + random_below(random, band->width);
        double test = distribution_unit(random);
        if (likely(test < band->floor) ||
            test < pow((double)band->first / (double)rank, popularity->parameter))
            return rank - 1;
    }
}

static uint64_t sample_normal(const struct popularity *popularity, uint64_t *random)
{
    for (;;) {
        double place = 0.5 + popularity->parameter * distribution_standard_normal(random);
        double key = place * (double)popularity->keys;
        if (key >= 0 && key < (double)popularity->keys)
            return (uint64_t)key;
    }
}

uint64_t popularity_sample(const struct popularity *popularity, uint64_t *random)
{
    assert(popularity->keys > 0);
    if (popularity->kind == POPULARITY_ZIPF)
        return sample_zipf(popularity, random);
    if (popularity->kind == POPULARITY_NORMAL)
        return sample_normal(popularity, random);
    return random_below(random, popularity->keys);
}
