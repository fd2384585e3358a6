#include "tools/workload/fault.h"

#include <stdarg.h>
#include <stdio.h>

void fault_record(struct fault *fault, const char *format, ...)
{
    if (fault_is_set(fault))
        return;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(fault->text, sizeof fault->text, format, arguments);
    va_end(arguments);
}
