/* A first reading that finds how large the working set is, to pick sizes by. */
#pragma once

#include "tools/sim/model.h"

/* Takes constant memory. Counts into `items` the distinct keys, and into `size` their bytes with
 * values; both are estimates, within about 1%, beyond 100,000 keys. */
extern const struct model_type survey_model;

/* Round sizes from a sliver of that working set up to most or all of it. */
void survey_pick_items(const struct run *survey, struct number_list *items);
void survey_pick_megabytes(const struct run *survey, struct number_list *megabytes);
