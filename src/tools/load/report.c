#include "tools/load/report.h"

#include <inttypes.h>
#include <stdio.h>

#include "tools/workload/escape.h"

static const char *const counter_names[COUNTERS] = {
    [COUNT_REQUESTS] = "requests",
    [COUNT_HITS] = "hits",
    [COUNT_MISSES] = "misses",
    [COUNT_SETS] = "sets",
    [COUNT_ADDS] = "adds",
    [COUNT_REPLACES] = "replaces",
    [COUNT_DELETES] = "deletes",
    [COUNT_FILLS] = "fills",
    [COUNT_NOT_STORED] = "not_stored",
    [COUNT_DELETE_MISSES] = "delete_misses",
    [COUNT_ERRORS] = "errors",
    [COUNT_WRONG_VALUES] = "wrong_values",
    [COUNT_UNANSWERED] = "unanswered",
    [COUNT_UNSENT] = "unsent",
    [COUNT_BYTES_SENT] = "bytes_sent",
    [COUNT_BYTES_RECEIVED] = "bytes_received",
};

static const struct {
    const char *name;
    double share;
} percentiles[] = {{"p50", 0.5}, {"p90", 0.9}, {"p99", 0.99}, {"p99.9", 0.999}, {"max", 1}};

static const char *const phase_names[] = {[PHASE_PRELOAD] = "preload", [PHASE_WARMUP] = "warmup"};

static double seconds_of(const struct tally *tally)
{
    return (double)(tally->ended - tally->started) / 1e9;
}

static double rate_of(const struct tally *tally, enum counter counter)
{
    return seconds_of(tally) > 0 ? (double)tally_get(tally, counter) / seconds_of(tally) : 0;
}

static uint64_t gets_of(const struct tally *tally)
{
    return tally_get(tally, COUNT_HITS) + tally_get(tally, COUNT_MISSES);
}

static double hit_ratio_of(const struct tally *tally)
{
    return (double)tally_get(tally, COUNT_HITS) / (double)gets_of(tally);
}

static double mean_micros(const struct histogram *histogram)
{
    return histogram->sum / (double)histogram->count / 1e3;
}

static double percentile_micros(const struct histogram *histogram, size_t at)
{
    return (double)histogram_percentile(histogram, percentiles[at].share) / 1e3;
}

typedef void timing_printer(const char *label, const char *key, const struct histogram *histogram);

static void print_timings(const struct tally *tally, timing_printer *print)
{
    struct histogram all = tally->timings[TIMING_GET];
    histogram_merge(&all, &tally->timings[TIMING_WRITE]);
    print("latency", "latency_us", &all);
    print("  gets", "get_latency_us", &tally->timings[TIMING_GET]);
    print("  writes", "write_latency_us", &tally->timings[TIMING_WRITE]);
    print("send lag", "send_lag_us", &tally->timings[TIMING_SEND_LAG]);
}

static void print_timing_row(const char *label, const char *key, const struct histogram *histogram)
{
    (void)key;
    if (!histogram->count)
        return;
    printf("%-12s%11.1f", label, mean_micros(histogram));
    for (size_t at = 0; at < COUNT_OF(percentiles); at++)
        printf(" %10.1f", percentile_micros(histogram, at));
    putchar('\n');
}

/* Prints the counters that are not 0. */
static void print_counters(const char *label, const struct tally *tally, enum counter first,
                           enum counter last)
{
    bool any = false;
    for (enum counter counter = first; counter <= last; counter++) {
        if (!tally_get(tally, counter))
            continue;
        printf(any ? ", " : "%-12s", label);
        printf("%" PRIu64 " %s", tally_get(tally, counter), counter_names[counter]);
        any = true;
    }
    if (any)
        putchar('\n');
}

void report_text(const struct results *results)
{
    for (size_t phase = 0; phase < PHASE_MEASURED; phase++) {
        const struct tally *tally = &results->phases[phase];
        if (tally->started)
            printf("%-12s%" PRIu64 " requests in %.2f s\n", phase_names[phase],
                   tally_get(tally, COUNT_REQUESTS), seconds_of(tally));
    }
    const struct tally *tally = &results->phases[PHASE_MEASURED];
    if (!tally->started)
        return;
    printf("%-12s%" PRIu64 " in %.2f s%s\n", "requests", tally_get(tally, COUNT_REQUESTS),
           seconds_of(tally), results->complete ? "" : ", until the run broke off");
    printf("%-12s%.0f requests/s, %.1f MB/s sent, %.1f MB/s received\n", "throughput",
           rate_of(tally, COUNT_REQUESTS), rate_of(tally, COUNT_BYTES_SENT) / 1e6,
           rate_of(tally, COUNT_BYTES_RECEIVED) / 1e6);
    if (gets_of(tally))
        printf("%-12s%.4f: %" PRIu64 " hits, %" PRIu64 " misses\n", "hit ratio",
               hit_ratio_of(tally), tally_get(tally, COUNT_HITS), tally_get(tally, COUNT_MISSES));
    print_counters("writes", tally, COUNT_SETS, COUNT_DELETE_MISSES);
    print_counters("trouble", tally, COUNT_ERRORS, COUNT_UNSENT);
    printf("%-12s%.2f s of processor time\n", "client", tally->cpu_seconds);
    if (!tally_get(tally, COUNT_REQUESTS))
        return;
    printf("\n%-12s%11s", "microseconds", "mean");
    for (size_t at = 0; at < COUNT_OF(percentiles); at++)
        printf(" %10s", percentiles[at].name);
    putchar('\n');
    print_timings(tally, print_timing_row);
}

static void print_timing_object(const char *label, const char *key,
                                const struct histogram *histogram)
{
    (void)label;
    printf(",\n  \"%s\": ", key);
    if (!histogram->count) {
        printf("null");
        return;
    }
    printf("{\"mean\": %.2f", mean_micros(histogram));
    for (size_t at = 0; at < COUNT_OF(percentiles); at++)
        printf(", \"%s\": %.2f", percentiles[at].name, percentile_micros(histogram, at));
    putchar('}');
}

static void print_members(const struct tally *tally, const char *separator)
{
    printf("\"seconds\": %.6f", seconds_of(tally));
    for (enum counter counter = 0; counter < COUNTERS; counter++)
        printf("%s\"%s\": %" PRIu64, separator, counter_names[counter], tally_get(tally, counter));
    printf("%s\"gets\": %" PRIu64, separator, gets_of(tally));
    printf("%s\"hit_ratio\": ", separator);
    if (gets_of(tally))
        printf("%.6f", hit_ratio_of(tally));
    else
        printf("null");
    printf("%s\"requests_per_second\": %.1f", separator, rate_of(tally, COUNT_REQUESTS));
    printf("%s\"client_cpu_seconds\": %.6f", separator, tally->cpu_seconds);
}

void report_json(const struct results *results)
{
    printf("{\n  \"server\": ");
    escape_json(stdout, results->settings->server.address);
    printf(",\n  \"complete\": %s,\n  \"error\": ", results->complete ? "true" : "false");
    escape_json(stdout, fault_is_set(&results->fault) ? results->fault.text : NULL);
    printf(",\n  ");
    print_members(&results->phases[PHASE_MEASURED], ",\n  ");
    print_timings(&results->phases[PHASE_MEASURED], print_timing_object);
    for (size_t phase = 0; phase < PHASE_MEASURED; phase++) {
        printf(",\n  \"%s\": %s", phase_names[phase],
               results->phases[phase].started ? "{" : "null");
        if (results->phases[phase].started) {
            print_members(&results->phases[phase], ", ");
            putchar('}');
        }
    }
    puts("\n}");
}
