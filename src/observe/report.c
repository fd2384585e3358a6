#include "observe/report.h"

#include <stdio.h>

#include "base/number.h"
#include "observe/escape.h"

void report_text(struct report *report, const char *name, const char *value)
{
    char whole[sizeof report->prefix + 64];
    snprintf(whole, sizeof whole, "%s%s", report->prefix, name);
    report->emit(report->context, whole, value);
}

void report_number(struct report *report, const char *name, uint64_t value)
{
    char digits[NUMBER_DIGITS_MAX + 1];
    *number_format(digits, value) = '\0';
    report_text(report, name, digits);
}

void report_section(struct report *report, const char *group, unsigned number)
{
    snprintf(report->prefix, sizeof report->prefix, "%s%u:", group, number);
}

void report_emit_line(void *buffer, const char *name, const char *value)
{
    buffer_printf(buffer, "STAT %s ", name);
    escape_controls(buffer, value, strlen(value), true);
    buffer_append_text(buffer, "\r\n");
}
