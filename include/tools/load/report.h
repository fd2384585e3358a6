#pragma once

#include "tools/load/stream.h"
#include "tools/load/tally.h"

struct results {
    const struct settings *settings;
    struct tally phases[PHASES];
    struct fault fault; /* why the run failed, if it did */
    bool complete;      /* it ran to its bound */
};

void report_text(const struct results *results);
void report_json(const struct results *results);
