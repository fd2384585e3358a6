/* Miss-ratio curves as SVG. */
#pragma once

#include <stdio.h>

#include "tools/sim/report.h"

void plot_write(const struct results *results, FILE *out);
