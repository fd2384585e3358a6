#include "observe/prometheus.h"

#include <assert.h>
#include <stdlib.h>

#include "base/number.h"
#include "observe/escape.h"
#include "observe/process_metrics.h"

struct writer {
    struct buffer *text;
    const char *family; /* the name of the metric that was written last */
};

/* By name, and within a family as in the table. */
static int compare_metrics(const void *first, const void *second)
{
    const struct stat_row *a = *(const struct stat_row *const *)first;
    const struct stat_row *b = *(const struct stat_row *const *)second;
    int order = strcmp(a->metric.name, b->metric.name);
    return order ? order : (a > b) - (a < b);
}

/* Fills `sorted` with the rows that have a metric, and returns their number. */
static size_t sort_metrics(const struct stat_row *rows, size_t count,
                           const struct stat_row *sorted[static STAT_COUNT])
{
    assert(count <= STAT_COUNT);
    size_t found = 0;
    for (const struct stat_row *row = rows; row < rows + count; row++) {
        if (row->metric.name)
            sorted[found++] = row;
    }
    qsort(sorted, found, sizeof(const struct stat_row *), compare_metrics);
    return found;
}

/* `class_id` is 0 for a general statistic. */
static void write_line(struct writer *writer, const struct metric *metric, unsigned class_id,
                       const char *value)
{
    struct buffer *text = writer->text;
    if (strcmp(writer->family, metric->name) != 0)
        buffer_printf(text, "# HELP %s %s\n# TYPE %s %s\n", metric->name, metric->help,
                      metric->name, metric->type);
    writer->family = metric->name;

    /* memcached_exporter sorts labels by name, which puts the class between command and status. */
    char class[NUMBER_DIGITS_MAX + 1];
    *number_format(class, class_id) = '\0';
    const struct metric_label labels[] = {
        metric->labels[0], {class_id ? "slab" : NULL, class}, metric->labels[1]};
    const char *number = value;
    bool labelled = false;
    buffer_append_text(text, metric->name);
    for (const struct metric_label *label = labels; label < labels + COUNT_OF(labels); label++) {
        if (!label->name)
            continue;
        /* A socket's path may hold any byte, and one that is not UTF-8 would fail the scrape. */
        const char *words = label->value ? label->value : value;
        buffer_printf(text, "%c%s=\"", labelled ? ',' : '{', label->name);
        escape_readable(text, words, strlen(words));
        buffer_append_text(text, "\"");
        labelled = true;
        if (!label->value)
            number = "1";
    }
    buffer_printf(text, "%s %s\n", labelled ? "}" : "", number);
}

static void write_general(struct writer *writer, const struct sample *sample)
{
    const struct stat_row *sorted[STAT_COUNT];
    size_t metrics = sort_metrics(stats_table, STAT_COUNT, sorted);
    for (size_t metric = 0; metric < metrics; metric++) {
        const struct stat_row *row = sorted[metric];
        char digits[SAMPLE_TEXT_MAX];
        const char *value = sample_text(sample, (enum stat_id)(row - stats_table), digits);
        if (value)
            write_line(writer, &row->metric, 0, value);
    }
}

/* classes[0] is the class with the id 1. */
static void write_classes(struct writer *writer, const struct class_table *table,
                          const struct class_sample *classes, unsigned count)
{
    const struct stat_row *sorted[STAT_COUNT];
    size_t metrics = sort_metrics(table->rows, table->count, sorted);
    for (size_t metric = 0; metric < metrics; metric++) {
        const struct stat_row *row = sorted[metric];
        for (unsigned at = 0; at < count; at++) {
            if (!table->lists(&classes[at]))
                continue;
            char digits[NUMBER_DIGITS_MAX + 1];
            *number_format(digits, stats_table_read(row, &classes[at])) = '\0';
            write_line(writer, &row->metric, at + 1, digits);
        }
    }
}

void prometheus_render(struct stats_registry *stats, struct buffer *text)
{
    struct sample sample;
    stats_sample(stats, &sample);
    process_metrics_collect(&sample);
    unsigned count = sample.cache.classes;
    struct class_sample *classes = calloc(count, sizeof *classes);
    if (!classes) {
        text->failed = true;
        return;
    }
    for (unsigned at = 0; at < count; at++)
        stats_sample_class(stats, at + 1, &classes[at]);

    struct writer writer = {text, ""};
    write_general(&writer, &sample);
    write_classes(&writer, &stats_table_items, classes, count);
    write_classes(&writer, &stats_table_slabs, classes, count);
    free(classes);
    struct forecast_report forecast;
    stats_sample_forecast(stats, &forecast);
    forecast_report_metrics(&forecast, text);
}
