/* The keys with the most requests, and those with the most bytes, in the last 60 to 90 seconds.
 *
 * Each worker has a sampler of its own. It picks requests, and bytes, at random gaps, so that no
 * periodic pattern can hide a key, and counts their keys in one Space-Saving summary for each
 * period of 30 seconds. Unless the last was busy, a period starts by taking every request, and the
 * gaps grow with its traffic. The error is therefore the same share of the traffic at any rate, and
 * the number of samples grows only with the logarithm. A listing adds up the last three periods of
 * all samplers.
 */
#pragma once

#include "base/buffer.h"
#include "base/clock.h"
#include "cache/ops.h"

enum hot_measure {
    HOT_REQUESTS,
    HOT_BYTES,
    HOT_MEASURES
};

enum {
    HOT_PERIOD_SECONDS = 30,
    HOT_PERIODS = 3,
    HOT_SAMPLER_BYTES = 108 << 10, /* at most, without the keys of over 32 bytes */
    HOT_LISTED_MAX = 400, /* a key is listed if it has one part in so many of the traffic */
};

/* These two return NULL if memory runs out. */
struct hot_keys *hot_keys_create(const struct clock *clock);
struct hot_sampler *hot_keys_add_sampler(struct hot_keys *hot, uint64_t seed);
/* Its counts stay, and the next sampler that is added carries on with them. */
void hot_sampler_release(struct hot_sampler *sampler);
void hot_keys_destroy(struct hot_keys *hot);

/* One thread uses a sampler. For each measure it keeps a gap: the units that are to pass before the
 * one that is sampled. Neither of these calls waits, or writes what another sampler uses. */

/* Call it when the second has changed, and set the gaps to 0. */
void hot_sampler_tick(struct hot_sampler *sampler);
/* The sampled unit belongs to a request for this key, which has `units` from that one to its end.
 * `key` is NULL if the unit is no traffic of any key. Returns the next gap. */
int64_t hot_sampler_take(struct hot_sampler *sampler, enum hot_measure measure,
                         const struct cache_key *key, int64_t units);

struct hot_key {
    uint64_t hash;
    double amount; /* of requests or bytes; an estimate */
    size_t key_at; /* in the list's `text` */
    uint8_t key_length;
};

struct hot_list {
    double seconds; /* that it covers; at least 1 */
    double total;
    size_t count;
    struct hot_key *keys; /* the hottest first */
    struct buffer text;
};

/* Any thread may call it. Returns false if memory runs out. Free the list in either case. */
bool hot_keys_list(struct hot_keys *hot, enum hot_measure measure, struct hot_list *list);
void hot_list_free(struct hot_list *list);
