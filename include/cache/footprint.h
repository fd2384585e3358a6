/* How much of its limit a cache spends on an item and on itself, without making one. */
#pragma once

#include "cache/cache.h"

enum {
    FOOTPRINT_STEP = 8,
    FOOTPRINT_SMALL_MAX = 4096,
};

struct footprint {
    uint32_t page_size;
    uint32_t beside_chunk; /* an item's node, and its share of the index */
    uint16_t chunk_sizes[FOOTPRINT_SMALL_MAX / FOOTPRINT_STEP + 1]; /* by an item's size in steps */
};

void footprint_init(struct footprint *footprint, const struct cache_config *config);

/* An item's header, key and value. */
uint32_t footprint_item_size(size_t key_length, uint32_t length, bool has_flags, bool expires);

/* All that an item of that size takes, on average. */
uint32_t footprint_bytes(const struct footprint *footprint, uint32_t item_size);

/* What is left for items under this limit, once so many classes have a page that is half used. */
uint64_t footprint_room(const struct footprint *footprint, const struct cache_config *config,
                        uint64_t limit, unsigned classes);

/* What a hit on an item of that size counts for when memory is divided. */
double footprint_hit_value(const struct cache_config *config, uint32_t item_size);
