/* Which column of a table holds what: by the user's options, the header's names and the cells. */
#pragma once

#include "tools/workload/layout.h"

/* Whether one of a line's cells is a name for the key's column. Returns it, or LAYOUT_ABSENT. */
int columns_find_key(const struct fields *line, const struct trace_options *options);
bool columns_are_twitters(const struct fields *header);

/* Fills layout->columns and the units. The rest of the layout is known. */
bool columns_choose(struct sample *sample, struct layout *layout, struct fault *fault);

/* Logs which columns are used, and which are not. `unused` has a bit for each role that the caller
 * has no use for. */
void columns_announce(struct sample *sample, const struct layout *layout, unsigned unused);
