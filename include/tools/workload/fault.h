/* Why something failed, in words for the user. A zeroed struct is no fault. */
#pragma once

#include <stdbool.h>

#include "base/compiler.h"

struct fault {
    char text[800];
};

/* Keeps the first cause, since later ones are usually its consequences. */
void fault_record(struct fault *fault, const char *format, ...) PRINTF_LIKE(2);

/* Records a fault and evaluates to false: `return fault_set(...)`. */
#define fault_set(...) (fault_record(__VA_ARGS__), fault_failure())

static inline bool fault_failure(void)
{
    return false;
}

static inline bool fault_is_set(const struct fault *fault)
{
    return fault->text[0] != '\0';
}
