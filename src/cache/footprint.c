#include "cache/footprint.h"

#include "cache/memory/classes.h"
#include "cache/reclaim/earnings.h"
#include "cache/table/item.h"

enum {
    /* A body has a piece for half of the binary digits of its length. Its end is rounded up. */
    BODY_EXTRA_BYTES = 4 * sizeof(struct piece) + sizeof(struct item_body) + PIECE_SIZE_MIN / 2,
    BODY_ROUNDING_DIVISOR = 128,
    /* The part of the limit that is kept free, or holds what the division of memory goes by. */
    SPARE_DIVISOR = 170,
    FIXED_BYTES = 256 << 10, /* the least index, and nodes that are free in their groups */
};

_Static_assert((int)FOOTPRINT_STEP == CHUNK_ALIGNMENT && (int)FOOTPRINT_SMALL_MAX == CHUNK_SIZE_MAX,
               "the table has an entry for each size of chunk");

void footprint_init(struct footprint *footprint, const struct cache_config *config)
{
    uint32_t sizes[CACHE_CLASSES_MAX];
    struct slabs plan;
    footprint->page_size = UINT32_C(1) << pool_page_shift_for(config->limit);
    footprint->beside_chunk = (uint32_t)config->policy->node_size + EARNINGS_INDEX_BYTES;
    classes_plan(&plan, footprint->page_size, config, sizeof(struct item), sizes);
    for (unsigned step = 0, id = 1; step < COUNT_OF(footprint->chunk_sizes); step++) {
        id += step * FOOTPRINT_STEP > sizes[id];
        footprint->chunk_sizes[step] = sizes[id];
    }
}

uint32_t footprint_item_size(size_t key_length, uint32_t length, bool has_flags, bool expires)
{
    uint8_t fields = (has_flags ? ITEM_FLAGS : 0) | (expires ? ITEM_EXPIRES : 0);
    return item_offset(key_length, fields, ITEM_VALUE) + length;
}

uint32_t footprint_bytes(const struct footprint *footprint, uint32_t item_size)
{
    if (item_size > CHUNK_SIZE_MAX)
        return footprint->beside_chunk + item_size + item_size / BODY_ROUNDING_DIVISOR +
               BODY_EXTRA_BYTES;
    return footprint->beside_chunk +
           footprint->chunk_sizes[(item_size + FOOTPRINT_STEP - 1) / FOOTPRINT_STEP];
}

uint64_t footprint_room(const struct footprint *footprint, const struct cache_config *config,
                        uint64_t limit, unsigned classes)
{
    uint64_t lost = cache_charged_overhead(config->overhead, limit) + limit / SPARE_DIVISOR +
                    FIXED_BYTES + (uint64_t)classes * footprint->page_size / 2;
    return limit - MIN_OF(lost, limit / 2);
}

double footprint_hit_value(const struct cache_config *config, uint32_t item_size)
{
    return earnings_hit_value(config->favour, item_size);
}
