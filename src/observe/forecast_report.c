#include "observe/forecast_report.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>

/* A difference is worth a word if it is this part of the misses, and this part of the reads. */
#define GAIN_MIN 0.05
#define LOSS_MAX 0.01
#define RATIO_STEP_MIN 0.001
#define DROPPED_NOTED 0.02 /* of the sampled requests */
#define UNSEEN_MAX 0.01    /* of the sampled reads */

enum {
    READS_MIN = 1000,
    KEYS_MIN = 200, /* unless they are all that there are */
    NAME_MAX_LENGTH = 24,
};

static void name_of(const struct forecast_report *forecast, enum shadow_id id,
                    char name[static NAME_MAX_LENGTH])
{
    if (id == SHADOW_OTHER_POLICY)
        snprintf(name, NAME_MAX_LENGTH, "policy_%s", forecast->other_policy->name);
    else if (id == SHADOW_FINE_CLASSES)
        snprintf(name, NAME_MAX_LENGTH, "factor_%g", SHADOW_FINE_FACTOR);
    else
        snprintf(name, NAME_MAX_LENGTH, "memory_%u", shadows_memory_percent(id));
}

/* A shadow that misses more than the real settings misses the same reads and further ones, so the
 * correction is a sum. One that misses less misses a part of them, so there it is a factor; but no
 * setting saves a miss of a key that is never stored. */
static double misses_of(const struct forecast_report *forecast, enum shadow_id id)
{
    const struct forecast_counts *counts = &forecast->counts;
    double real = (double)forecast->misses, own = (double)counts->misses[id];
    double same = (double)counts->misses[SHADOW_MEMORY_100];
    if (own >= same)
        return fmin(real + own - same, (double)forecast->reads);
    double unanswered = (double)counts->unanswered;
    return real * (own + unanswered) / (same + unanswered);
}

double forecast_report_miss_ratio(const struct forecast_report *forecast, enum shadow_id id)
{
    return forecast->reads ? misses_of(forecast, id) / (double)forecast->reads : 0;
}

static bool is_too_small(const struct forecast_counts *counts)
{
    return counts->sampled_reads < READS_MIN ||
           (counts->sampled_keys < KEYS_MIN && counts->thinned);
}

/* The part of the misses that these settings would save; 0 if that is not worth a word. */
static double gain_of(const struct forecast_report *forecast, enum shadow_id id)
{
    double now = forecast_report_miss_ratio(forecast, SHADOW_MEMORY_100);
    double saved = now - forecast_report_miss_ratio(forecast, id);
    return saved >= RATIO_STEP_MIN && saved >= GAIN_MIN * now ? saved / now : 0;
}

static bool loses_nothing(const struct forecast_report *forecast, enum shadow_id id)
{
    double now = forecast_report_miss_ratio(forecast, SHADOW_MEMORY_100);
    return forecast_report_miss_ratio(forecast, id) <= now * (1 + LOSS_MAX) + RATIO_STEP_MIN / 10;
}

/* A flag costs nothing, so it goes before more memory. */
static int choose_advice(const struct forecast_report *forecast, char *advice, size_t room)
{
    if (is_too_small(&forecast->counts))
        return snprintf(advice, room, "the sample is too small to tell");
    double policy = gain_of(forecast, SHADOW_OTHER_POLICY);
    double factor = gain_of(forecast, SHADOW_FINE_CLASSES);
    double twice = gain_of(forecast, SHADOW_MEMORY_200);
    double four_times = gain_of(forecast, SHADOW_MEMORY_400);
    if (factor > policy)
        return snprintf(advice, room, "-f %g would cut misses by %.0f%%", SHADOW_FINE_FACTOR,
                        100 * factor);
    if (policy > 0)
        return snprintf(advice, room, "--policy %s would cut misses by %.0f%%",
                        forecast->other_policy->name, 100 * policy);
    if (twice > 0 || four_times > 0)
        return snprintf(advice, room, "%s the memory would cut misses by %.0f%%",
                        twice > 0 ? "twice" : "four times", 100 * (twice > 0 ? twice : four_times));
    /* Every shadow counts an unseen hit as a hit, though a smaller cache might have missed. */
    const struct forecast_counts *counts = &forecast->counts;
    if (loses_nothing(forecast, SHADOW_MEMORY_50) &&
        (double)counts->unseen_hits > UNSEEN_MAX * (double)counts->sampled_reads)
        return snprintf(advice, room, "it is too early to tell whether less memory would do");
    if (loses_nothing(forecast, SHADOW_MEMORY_50))
        return snprintf(advice, room, "%s the memory would miss no more",
                        loses_nothing(forecast, SHADOW_MEMORY_25) ? "a quarter of" : "half");
    return snprintf(advice, room,
                    "these settings suit the traffic: none of the others would cut "
                    "misses by 5%%");
}

void forecast_report_advice(const struct forecast_report *forecast,
                            char advice[static FORECAST_ADVICE_MAX])
{
    if (forecast->off) {
        snprintf(advice, FORECAST_ADVICE_MAX, "there is no forecast, because %s", forecast->off);
        return;
    }
    size_t length = (size_t)choose_advice(forecast, advice, FORECAST_ADVICE_MAX);
    double dropped = (double)forecast->counts.dropped_requests;
    double all = dropped + (double)forecast->counts.sampled_requests;
    if (dropped > DROPPED_NOTED * all)
        snprintf(advice + length, FORECAST_ADVICE_MAX - length,
                 ", though overload dropped %.0f%% of the samples", 100 * dropped / all);
}

void forecast_report_stats(const struct forecast_report *forecast, struct report *report)
{
    char text[FORECAST_ADVICE_MAX];
    report_text(report, "status", forecast->off ? "off" : "on");
    forecast_report_advice(forecast, text);
    report_text(report, "advice", text);
    if (forecast->off)
        return;
    report_number(report, "reads", forecast->reads);
    report_number(report, "misses", forecast->misses);
    report_number(report, "sampled_reads", forecast->counts.sampled_reads);
    report_number(report, "sampled_keys", forecast->counts.sampled_keys);
    report_number(report, "dropped_samples", forecast->counts.dropped_requests);
    for (enum shadow_id id = 0; id < (enum shadow_id)SHADOWS; id++) {
        char name[NAME_MAX_LENGTH], whole[2 * NAME_MAX_LENGTH];
        name_of(forecast, id, name);
        snprintf(whole, sizeof whole, "%s:miss_ratio", name);
        snprintf(text, sizeof text, "%.4f", forecast_report_miss_ratio(forecast, id));
        report_text(report, whole, text);
    }
}

static void begin_metric(struct buffer *text, const char *name, const char *type, const char *help)
{
    buffer_printf(text, "# HELP nbqcached_forecast_%s %s\n# TYPE nbqcached_forecast_%s %s\n", name,
                  help, name, type);
}

static void write_number(struct buffer *text, const char *name, const char *type, const char *help,
                         uint64_t value)
{
    begin_metric(text, name, type, help);
    buffer_printf(text, "nbqcached_forecast_%s %" PRIu64 "\n", name, value);
}

void forecast_report_metrics(const struct forecast_report *forecast, struct buffer *text)
{
    const struct forecast_counts *counts = &forecast->counts;
    char advice[FORECAST_ADVICE_MAX], name[NAME_MAX_LENGTH];
    forecast_report_advice(forecast, advice);
    /* As a label, each new wording would start a new series. The status page reads it here. */
    buffer_printf(text, "# advice: %s\n", advice);
    if (forecast->off)
        return;
    write_number(text, "reads_total", "counter", "Gets and touches.", forecast->reads);
    write_number(text, "real_misses_total", "counter", "Those that missed.", forecast->misses);
    write_number(text, "sampled_reads_total", "counter", "Those that the shadow caches saw.",
                 counts->sampled_reads);
    write_number(text, "dropped_samples_total", "counter", "Samples lost to overload.",
                 counts->dropped_requests);
    write_number(text, "sampled_keys", "gauge", "Keys in the shadow caches.", counts->sampled_keys);
    begin_metric(text, "misses_total", "counter",
                 "Misses with these settings, as estimated from the sample alone.");
    for (enum shadow_id id = 0; id < (enum shadow_id)SHADOWS; id++) {
        name_of(forecast, id, name);
        buffer_printf(text, "nbqcached_forecast_misses_total{settings=\"%s\"} %" PRIu64 "\n", name,
                      counts->misses[id] + counts->unanswered);
    }
    begin_metric(text, "miss_ratio", "gauge",
                 "The miss ratio with these settings since the last reset, corrected by the real "
                 "one.");
    for (enum shadow_id id = 0; id < (enum shadow_id)SHADOWS; id++) {
        name_of(forecast, id, name);
        buffer_printf(text, "nbqcached_forecast_miss_ratio{settings=\"%s\"} %.4f\n", name,
                      forecast_report_miss_ratio(forecast, id));
    }
}
