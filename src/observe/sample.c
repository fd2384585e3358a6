#include "observe/sample.h"

#include <assert.h>
#include <stdarg.h>
#include <stdio.h>

#include "base/number.h"

_Static_assert((int)SAMPLE_TEXT_MAX > NUMBER_DIGITS_MAX, "any number fits");

static struct sample_value *claim(struct sample *sample, enum stat_id id)
{
    assert(id > STAT_NONE && id < STAT_COUNT);
    assert(!sample->values[id].is_set); /* two sources would overwrite each other */
    sample->values[id].is_set = true;
    return &sample->values[id];
}

void sample_set(struct sample *sample, enum stat_id id, uint64_t number)
{
    claim(sample, id)->number = number;
}

void sample_printf(struct sample *sample, enum stat_id id, const char *format, ...)
{
    assert(stats_table[id].reset != STAT_ZEROED); /* nothing can be subtracted from text */
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(claim(sample, id)->text, SAMPLE_TEXT_MAX, format, arguments);
    va_end(arguments);
}

void sample_borrow(struct sample *sample, enum stat_id id, const char *text)
{
    assert(text && stats_table[id].reset != STAT_ZEROED);
    claim(sample, id)->borrowed = text;
}

void sample_add_thread(struct sample *sample, const struct thread_stats *counters)
{
    for (enum stat_id id = 0; id < STAT_COUNT; id++)
        sample->values[id].number += thread_stats_read(counters, id);
}

const char *sample_text(const struct sample *sample, enum stat_id id, char digits[SAMPLE_TEXT_MAX])
{
    enum stat_id needed = stats_table[id].only_with;
    if (needed && !sample->values[needed].is_set)
        return NULL;
    const struct sample_value *value = &sample->values[id];
    if (value->borrowed)
        return value->borrowed;
    if (*value->text)
        return value->text;
    *number_format(digits, value->number) = '\0';
    return digits;
}
