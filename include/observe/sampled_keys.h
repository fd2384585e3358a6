/* The sampled keys that some shadow cache holds: one table for all shadows, of a fixed size. */
#pragma once

#include "observe/forecast_ring.h"

enum {
    SHADOWS = 7,
    /* In place of a node: the shadow does not hold the key, because it has evicted it, or for some
     * other reason. */
    SHADOW_ABSENT = NODE_NONE,
    SHADOW_EVICTED = 1, /* and every number from there to below NODE_FIRST */
};

struct sampled_key {
    uint32_t fingerprint;
    uint32_t size; /* of its item; 0 marks a free entry */
    uint32_t ttl;  /* that it was stored with, in seconds; 0 is none */
    uint16_t next; /* in its chain, or among the free entries */
    uint8_t level;
    bool awaits_refill; /* the real cache has missed it, and no store has come since */
    uint16_t nodes[SHADOWS];
};

struct sampled_keys {
    struct sampled_key *keys; /* from 1 to below `end` */
    uint16_t *chains;
    uint32_t capacity, end;
    uint16_t free;
    uint32_t count;
    uint32_t counts[FORECAST_STRATA];
    uint64_t sizes[FORECAST_STRATA]; /* added up */
};

enum {
    SAMPLED_KEY_BYTES = sizeof(struct sampled_key) + 1 /* with its share of the chains */
};

bool sampled_keys_init(struct sampled_keys *keys, uint32_t capacity);
void sampled_keys_destroy(struct sampled_keys *keys);

struct sampled_key *sampled_keys_find(const struct sampled_keys *keys, uint32_t fingerprint);
/* There must be room. */
struct sampled_key *sampled_keys_add(struct sampled_keys *keys,
                                     const struct sampled_request *request);
void sampled_keys_resize(struct sampled_keys *keys, struct sampled_key *key, uint32_t size);
/* Forgets the key, unless a shadow holds it. */
void sampled_keys_release(struct sampled_keys *keys, struct sampled_key *key);
