/* A shadow cache: what a cache with other settings would hold of the sampled keys. It has no
 * values. Each stratum has an instance of the real policy, and each item counts with the bytes that
 * it would really take, times the number of keys that it stands for.
 *
 * The real division of memory (cache/reclaim/division.h) moves pages, and one page is more than a
 * whole shadow may take. So a shadow applies its rule an item at a time: it evicts from the stratum
 * whose latest victims, its *ghosts*, are missed least often for their size.
 *
 * For one thread. */
#pragma once

#include "cache/footprint.h"
#include "observe/sampled_keys.h"

/* The nodes of all shadows that have the same policy. */
struct shadow_nodes {
    const struct policy_type *type;
    char *array;
    uint16_t *owners; /* of each node that is held, its key; of any other, the next in its list */
    uint32_t capacity, end, used;
    uint16_t free;
    struct policy *first; /* instance, which the others are siblings of */
    struct budget budget;
};

struct shadow_stratum {
    struct policy *policy; /* NULL until it has had an item */
    uint16_t dead;         /* a list of nodes that only this instance may take again */
    uint32_t items;
    uint64_t bytes; /* of those items alone */
    double hit_value_a_byte;

    /* Its ghosts are the victims of the last two generations. */
    uint8_t generation;
    uint32_t generation_evictions;
    uint32_t ghosts[2]; /* of this generation, and of the one before */
    /* Lately: misses on ghosts; their number times the time for which they were; and the number of
     * items that the stratum had meanwhile. Time is counted in sampled requests. */
    double hits, exposure, usual_items;
    uint32_t exposed_at, filled_at;
};

struct shadow {
    unsigned index; /* in sampled_key.nodes */
    struct cache_config config;
    struct footprint footprint;
    struct sampled_keys *keys;
    struct shadow_nodes *nodes;
    const double *weights; /* of each stratum */
    /* A key is forgotten when the largest shadow evicts it, so that one sees no ghosts hit. It
     * goes by those of the next smaller one; every other shadow is its own guide. */
    const struct shadow *guide;
    double room;
    struct shadow_stratum strata[FORECAST_STRATA];
};

size_t shadow_node_bytes(const struct policy_type *type);
bool shadow_nodes_init(struct shadow_nodes *nodes, const struct policy_type *type,
                       uint32_t capacity);
/* After all of its shadows. */
void shadow_nodes_destroy(struct shadow_nodes *nodes);

/* The owner sets the members of a zeroed struct up to `room`. */
void shadow_destroy(struct shadow *shadow);

/* Whether the key is there. If it has expired, it is removed. */
bool shadow_holds(struct shadow *shadow, struct sampled_key *key, cache_time now);

/* These three are for a key that it holds. */
void shadow_hit(struct shadow *shadow, const struct sampled_key *key);
cache_time shadow_expires(const struct shadow *shadow, const struct sampled_key *key);
void shadow_set_expires(struct shadow *shadow, const struct sampled_key *key, cache_time expires);

/* `clock` counts sampled requests. */
void shadow_miss(struct shadow *shadow, struct sampled_key *key, uint32_t clock);
/* There must be a free node. It does nothing if the item is too large, or memory runs out. */
void shadow_insert(struct shadow *shadow, struct sampled_key *key, cache_time expires,
                   uint32_t clock);
/* The key, which it may hold, is about to get this size within its stratum. */
void shadow_resize(struct shadow *shadow, const struct sampled_key *key, uint32_t size);
void shadow_remove(struct shadow *shadow, struct sampled_key *key);

/* The stratum `at` is about to have `factor` times as many of its keys sampled. */
void shadow_rescale(struct shadow *shadow, unsigned at, double factor, uint32_t clock);

/* Evicts until its items fit, and releases their keys. */
void shadow_make_room(struct shadow *shadow, uint32_t clock);
/* The policies' background work. With `purge`, gives all dead nodes back for any shadow's use. */
void shadow_maintain(struct shadow *shadow, bool purge);
