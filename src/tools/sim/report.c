#include "tools/sim/report.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "cache/cache.h"
enum {
    NAME_WIDTH = 14,
    CELL_WIDTH = 10,
};

/* A larger cache is recommended only if it lowers the miss ratio by at least this much. */
static const double WORTHWHILE = 0.01;

void report_csv(const struct results *results)
{
    bool by_memory = results->settings->by_memory;
    puts(by_memory ? "policy,memory_mb,factor,requests,misses,miss_ratio,items,evictions"
                   : "policy,items,requests,misses,miss_ratio");
    for (size_t at = 0; at < results->curves * results->sizes; at++) {
        const struct run *run = &results->runs[at];
        printf("%s,%" PRIu64, run->policy->name, run->size);
        if (by_memory)
            printf(",%g", run->factor);
        printf(",%" PRIu64 ",%" PRIu64 ",%.6f", run->requests, run->misses, run_miss_ratio(run));
        if (by_memory)
            printf(",%" PRIu64 ",%" PRIu64, run->items, run->evictions);
        putchar('\n');
    }
}

/* The run with the fewest misses at a size; the first of them if several tie. */
static const struct run *best_at(const struct results *results, size_t size)
{
    const struct run *best = results_at(results, 0, size);
    for (size_t curve = 1; curve < results->curves; curve++)
        if (results_at(results, curve, size)->misses < best->misses)
            best = results_at(results, curve, size);
    return best;
}

/* The geometric mean over the sizes of one curve's misses over another's. */
static double relative_misses(const struct results *results, size_t curve, size_t other)
{
    double sum = 0;
    for (size_t size = 0; size < results->sizes; size++)
        sum += log(fmax((double)results_at(results, curve, size)->misses, 0.5) /
                   fmax((double)results_at(results, other, size)->misses, 0.5));
    return exp(sum / (double)results->sizes);
}

static void print_flags(const struct settings *settings, const struct run *run)
{
    if (settings->by_memory)
        printf("-m %" PRIu64 " -f %g ", run->size, run->factor);
    if (settings->max_value != MEGABYTE)
        printf("-I %" PRIu64 " ", MIN_OF(settings->max_value, run->size * MEGABYTE / 2));
    if (settings->favour == CACHE_FAVOUR_BYTES)
        printf("--favour bytes ");
    printf("--policy %s", run->policy->name);
    if (settings->clock_max != UINT8_MAX)
        printf(" --clock-max %" PRIu64, settings->clock_max);
}

static void recommend_policy(const struct results *results)
{
    size_t best = 0, baseline = 0;
    for (size_t curve = 0; curve < results->curves; curve++) {
        if (relative_misses(results, curve, best) < 1)
            best = curve;
        if (!strcmp(results_at(results, curve, 0)->policy->name, "lru"))
            baseline = curve;
    }
    printf("\nBest: ");
    print_flags(results->settings, results_at(results, best, 0));
    if (best != baseline)
        printf(", with %.1f%% fewer misses than %s on average",
               100 * (1 - relative_misses(results, best, baseline)),
               results_at(results, baseline, 0)->policy->name);
    putchar('\n');
}

static void recommend_memory(const struct results *results)
{
    double lowest = 1, target = results->settings->target;
    for (size_t size = 0; size < results->sizes; size++)
        lowest = fmin(lowest, run_miss_ratio(best_at(results, size)));
    double enough = target >= 0 ? fmax(target, lowest) : lowest + WORTHWHILE;
    size_t size = 0;
    while (run_miss_ratio(best_at(results, size)) > enough)
        size++;
    const struct run *best = best_at(results, size);

    printf("\nBest: ");
    print_flags(results->settings, best);
    printf(", with a miss ratio of %.4f\n", run_miss_ratio(best));
    if (target < 0)
        printf("That is the least memory tried that comes within %g of the lowest ratio, %.4f.\n",
               WORTHWHILE, lowest);
    else if (lowest <= target)
        printf("That is the least memory tried that meets the target of %g.\n", target);
    else
        printf("No size tried meets the target of %g.\n", target);
    if (size + 1 == results->sizes && best->evictions)
        puts("It still evicts, so more memory may do better.");
    if (best->refused)
        printf("It refused %" PRIu64 " stores as too large; see --max-item-size.\n", best->refused);
}

static void print_row(const struct results *results, size_t curve)
{
    const struct run *first = results_at(results, curve, 0);
    printf("%-*s", NAME_WIDTH, first->policy->name);
    if (results->settings->by_memory)
        printf("%-5g", first->factor);
    for (size_t size = 0; size < results->sizes; size++) {
        bool lowest = results->curves > 1 && first[size].misses == best_at(results, size)->misses;
        printf("%*.4f%s", CELL_WIDTH - 1, run_miss_ratio(&first[size]),
               lowest                      ? "*"
               : size + 1 < results->sizes ? " "
                                           : "");
    }
    putchar('\n');
}

void report_table(const struct results *results)
{
    bool by_memory = results->settings->by_memory;
    printf("Miss ratios of %" PRIu64 " requests, by cache size in %s%s\n\n",
           results->runs->requests, by_memory ? "megabytes" : "items",
           results->curves > 1 ? " (* the lowest)" : "");
    printf("%-*s%s", NAME_WIDTH, "policy", by_memory ? "-f   " : "");
    for (size_t size = 0; size < results->sizes; size++)
        printf("%s%*" PRIu64, size ? " " : "", CELL_WIDTH - 1, results_at(results, 0, size)->size);
    putchar('\n');
    for (size_t curve = 0; curve < results->curves; curve++)
        print_row(results, curve);
    if (by_memory)
        recommend_memory(results);
    else if (results->curves > 1)
        recommend_policy(results);
}
