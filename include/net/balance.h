/* Spreads connections over the workers by their load. */
#pragma once

#include "net/worker.h"

/* Returns the worker that should get a new connection. */
struct worker *balance_choose(const struct workers *workers);
/* Call once a round. It measures the worker's utilization now and then, and if that is too high,
 * moves one ready connection to another worker. */
void balance_review(struct worker *worker);
