/* What trace.c needs of the reader of each text format. */
#pragma once

#include "tools/workload/text.h"
#include "tools/workload/trace.h"

/* The first member of every reader. The text that it reads stays the caller's. */
struct reader {
    bool (*next)(struct reader *reader, struct trace_request *request); /* as trace_next() */
    unsigned columns; /* a bit for each enum trace_column that its requests have */
};

/* A reader is one allocation, so free() ends it. */
