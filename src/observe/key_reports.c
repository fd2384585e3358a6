#include "observe/key_reports.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/failure.h"
#include "observe/escape.h"

static const char *const measure_names[HOT_MEASURES] = {"requests", "bytes"};

static void report_fraction(struct report *report, const char *name, int decimals, double value)
{
    char digits[32];
    snprintf(digits, sizeof digits, "%.*f", decimals, value);
    report_text(report, name, digits);
}

static void escape_hot_key(struct buffer *text, const struct hot_list *list, size_t at)
{
    escape_readable(text, list->text.bytes + list->keys[at].key_at, list->keys[at].key_length);
}

static bool report_list(const struct hot_list *list, const char *measure, struct report *report)
{
    char group[sizeof "requests:"];
    snprintf(group, sizeof group, "%s:", measure);
    snprintf(report->prefix, sizeof report->prefix, "%s", group);
    report_fraction(report, "per_second", 2, list->total / list->seconds);
    struct buffer key = {0};
    for (size_t at = 0; at < list->count && !key.failed; at++) {
        key.length = 0;
        escape_hot_key(&key, list, at);
        report_section(report, group, (unsigned)at + 1);
        report_text(report, "key", failure_text(&key));
        report_fraction(report, "per_second", 2, list->keys[at].amount / list->seconds);
        report_fraction(report, "share", 4, list->keys[at].amount / list->total);
    }
    report->prefix[0] = '\0';
    bool complete = !key.failed;
    buffer_free(&key);
    return complete;
}

bool key_reports_hot(struct hot_keys *hot, struct report *report)
{
    bool complete = true;
    for (enum hot_measure measure = 0; complete && measure < HOT_MEASURES; measure++) {
        struct hot_list list;
        complete = hot_keys_list(hot, measure, &list);
        if (measure == 0)
            report_fraction(report, "seconds", 2, list.seconds);
        complete = complete && report_list(&list, measure_names[measure], report);
        hot_list_free(&list);
    }
    return complete;
}

static void write_prefix_line(void *lines, const char *prefix, size_t length,
                              const uint64_t counts[PREFIX_EVENTS])
{
    buffer_append_text(lines, "PREFIX ");
    escape_controls(lines, prefix, length, false);
    buffer_printf(lines, " get %" PRIu64 " hit %" PRIu64 " set %" PRIu64 " del %" PRIu64 "\r\n",
                  counts[PREFIX_HIT] + counts[PREFIX_MISS], counts[PREFIX_HIT], counts[PREFIX_SET],
                  counts[PREFIX_DELETE]);
}

void key_reports_prefixes(struct prefixes *prefixes, struct buffer *lines)
{
    prefixes_visit(prefixes, write_prefix_line, lines);
    buffer_append_text(lines, "END\r\n");
}

/* Starts an object in an array. */
static void open_element(struct buffer *json, const char *first_name)
{
    bool first = json->length && json->bytes[json->length - 1] == '[';
    buffer_printf(json, "%s\n{\"%s\":\"", first ? "" : ",", first_name);
}

static void write_prefix_json(void *json, const char *prefix, size_t length,
                              const uint64_t counts[PREFIX_EVENTS])
{
    open_element(json, "prefix");
    escape_readable(json, prefix, length);
    buffer_printf(
        json, "\",\"get\":%" PRIu64 ",\"hit\":%" PRIu64 ",\"set\":%" PRIu64 ",\"del\":%" PRIu64 "}",
        counts[PREFIX_HIT] + counts[PREFIX_MISS], counts[PREFIX_HIT], counts[PREFIX_SET],
        counts[PREFIX_DELETE]);
}

static void write_list_json(const struct hot_list *list, const char *measure, struct buffer *json)
{
    buffer_printf(json, ",\n\"%s\":{\"per_second\":%.2f,\"keys\":[", measure,
                  list->total / list->seconds);
    for (size_t at = 0; at < list->count; at++) {
        open_element(json, "key");
        escape_hot_key(json, list, at);
        buffer_printf(json, "\",\"per_second\":%.2f,\"share\":%.4f}",
                      list->keys[at].amount / list->seconds, list->keys[at].amount / list->total);
    }
    buffer_append_text(json, "]}");
}

void key_reports_json(struct hot_keys *hot, struct prefixes *prefixes, struct buffer *json)
{
    for (enum hot_measure measure = 0; measure < HOT_MEASURES; measure++) {
        struct hot_list list;
        json->failed |= !hot_keys_list(hot, measure, &list);
        if (measure == 0)
            buffer_printf(json, "{\"seconds\":%.2f", list.seconds);
        if (!json->failed)
            write_list_json(&list, measure_names[measure], json);
        hot_list_free(&list);
    }
    buffer_printf(json, ",\n\"detail_enabled\":%s,\"prefixes\":[",
                  prefixes_enabled(prefixes) ? "true" : "false");
    prefixes_visit(prefixes, write_prefix_json, json);
    buffer_append_text(json, "]}\n");
}
