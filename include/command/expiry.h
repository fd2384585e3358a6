/* Converts between the expiry times of the protocol and those of the cache. */
#pragma once

#include "command/execution.h"

/* `exptime` is as the client sent it; see struct request. */
cache_time expiry_from_exptime(const struct execution *execution, int64_t exptime);
/* Returns the seconds left, or -1 for an item that never expires. */
int64_t expiry_to_ttl(const struct execution *execution, cache_time expires);

/* Returns what the flag t reports of an item that cache_fetch() or cache_arithmetic() has returned.
 * Meta flags act from left to right, so `mg k t T30` reports the old TTL. */
int64_t expiry_ttl_to_report(const struct execution *execution, const struct request *request,
                             const struct cache_item *item);
