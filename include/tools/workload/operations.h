/* The names that traces give to operations. */
#pragma once

#include "tools/workload/text.h"

enum {
    OPERATION_SKIPPED = -1 /* is known, and does nothing to a cache's contents */
};

/* Gives an enum trace_op or OPERATION_SKIPPED; false for an unknown name. Case does not matter. */
bool operations_find(struct span name, int *op);
