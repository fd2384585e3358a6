/* Converts between the expiry times of the protocol and those of the cache. */
#pragma once

#include "command/execution.h"

/* `exptime` is as the client sent it; see struct request. */
cache_time expiry_from_exptime(const struct execution *execution, int64_t exptime);
/* Returns the seconds left, or -1 for an item that never expires. */
int64_t expiry_to_ttl(const struct execution *execution, cache_time expires);

/* Meta flags act from left to right, so some commands depend on the item as it was before them:
 * `mg k t T30` reports the old TTL. That takes a lookup of its own. If another client changes the
 * key in between, the TTL reported, or the choice between those of T and N, may be a moment old. */
struct previous_expiry {
    bool missing; /* there was no item, and the command will create one */
    cache_time expires;
};

/* Makes that lookup if the request needs it, and otherwise returns zeroes. */
struct previous_expiry expiry_read_previous(struct execution *execution,
                                            const struct operation *op);

/* Returns what the flag t reports, given the item's expiry time after the command. */
int64_t expiry_ttl_to_report(const struct execution *execution, const struct request *request,
                             struct previous_expiry previous, cache_time expires);
