/* Divides the cores that the process may use among the workers, along the machine's topology.
 * With a worker for each core, each is pinned to one. Fewer workers get several each, so that
 * several small daemons on one machine do not all crowd onto its first core. */
#pragma once

/* The cores that the process may use. */
unsigned placement_available_cores(void);

/* Returns NULL if the topology cannot be read. The other calls take NULL and do nothing. */
struct placement *placement_create(unsigned workers);
void placement_destroy(struct placement *placement);

void placement_bind_this_thread(const struct placement *placement, unsigned worker);
