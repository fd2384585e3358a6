#include "cache/memory/classes.h"

#include <stdlib.h>
#include <string.h>

#include "cache/memory/poison.h"

/* Stubs have classes of their own, so that eviction can pass over them. The last size holds the
 * longest key with all fields. */
static const uint32_t STUB_SIZES[] = {32, 40, 48, 56, 64, 72, 80, 96, 112, 128, 160, 192, 240, 288};

static uint32_t align_down(uint64_t size)
{
    return size / CHUNK_ALIGNMENT * CHUNK_ALIGNMENT;
}

static uint32_t smallest_chunk(const struct cache_config *config, size_t header_size)
{
    if (!config->min_space)
        return config->growth_factor < 2 ? CHUNK_SIZE_MIN : CACHE_LINE;
    uint64_t size = header_size + config->min_space + CHUNK_ALIGNMENT - 1;
    return align_down(MAX_OF(MIN_OF(size, CHUNK_SIZE_MAX), CHUNK_SIZE_MIN));
}

/* Lists the sizes of the small classes. Returns their number, or 0 if they are more than `most`. */
static unsigned plan_small_sizes(uint32_t size, double factor, uint32_t page_size, unsigned most,
                                 uint32_t *sizes)
{
    for (unsigned count = 1; count <= most; count++) {
        /* What would be left over at the page's end is shared out among its chunks. */
        size = align_down(page_size / (page_size / size));
        sizes[count] = size;
        if (size == CHUNK_SIZE_MAX)
            return count;
        double next = MIN_OF(size * factor, CHUNK_SIZE_MAX);
        size = MAX_OF(align_down((uint64_t)next), size + CHUNK_ALIGNMENT);
    }
    return 0;
}

void classes_plan(struct slabs *slabs, uint32_t page_size, const struct cache_config *config,
                  size_t header_size, uint32_t *sizes)
{
    unsigned large = slabs_doublings(config->max_value) + 1;
    unsigned pieces = __builtin_ctz(page_size / PIECE_SIZE_MIN) + 1;
    unsigned stubs = config->disk.path_count ? COUNT_OF(STUB_SIZES) : 0;
    unsigned most = CACHE_CLASSES_MAX - 1 - large - pieces - stubs;
    uint32_t smallest = smallest_chunk(config, header_size);
    double factor = config->growth_factor;
    while (!(slabs->last_small = plan_small_sizes(smallest, factor, page_size, most, sizes)))
        factor += 0.001;
    slabs->first_stub = slabs->last_small + 1;
    for (unsigned at = 0; at < stubs; at++)
        sizes[++slabs->last_small] = STUB_SIZES[at];
    slabs->last_large = slabs->last_small + large;
    slabs->last_piece = slabs->last_large + pieces;
    for (unsigned at = 0; at < large; at++)
        sizes[slabs->last_small + 1 + at] = HEAD_SIZE;
    for (unsigned at = 0; at < pieces; at++)
        sizes[slabs->last_large + 1 + at] = PIECE_SIZE_MIN << at;
}

/* The least memory that an item of the class takes, near enough. */
static uint64_t least_item_size(const struct slabs *slabs, const struct slab_class *class)
{
    if (!slabs_is_large(slabs, class))
        return class->chunk_size;
    return (uint64_t)CHUNK_SIZE_MAX << (class->id - slabs->last_small - 1);
}

static bool create_policy(struct slabs *slabs, struct slab_class *class,
                          const struct cache_config *config)
{
    struct policy_config policy = {
        .nodes = slabs->pool->items.array.base,
        .instance = class->id,
        .sibling = class->id > 1 ? slabs->classes[1].policy : NULL,
        .max_items = config->limit / least_item_size(slabs, class),
        .max_items_total = config->limit /
                           (config->disk.path_count ? STUB_SIZES[0] : slabs->classes[1].chunk_size),
        .threads = slabs->threads,
        .clock_max = config->clock_max,
        .budget = slabs->pool->budget,
    };
    class->policy = config->policy->create(&policy);
    return class->policy;
}

bool classes_create(struct slabs *slabs, struct pool *pool, const struct cache_config *config,
                    size_t header_size)
{
    uint32_t sizes[CACHE_CLASSES_MAX];
    slabs->pool = pool;
    slabs->threads = config->threads;
    classes_plan(slabs, pool_page_size(pool), config, header_size, sizes);

    size_t bytes = (slabs->last_piece + 1) * sizeof *slabs->classes;
    slabs->classes = aligned_alloc(CACHE_LINE, bytes);
    if (!slabs->classes)
        return false;
    memset(slabs->classes, 0, bytes);
    for (unsigned units = 0, id = 1; units * CHUNK_ALIGNMENT <= CHUNK_SIZE_MAX; units++) {
        id += units * CHUNK_ALIGNMENT > sizes[id];
        slabs->class_by_size[units] = id;
    }
    for (unsigned id = 1; id <= slabs->last_piece; id++) {
        struct slab_class *class = &slabs->classes[id];
        bool has_items = id <= slabs->last_large;
        class->id = id;
        class->nodes = has_items ? &pool->items : &pool->pieces;
        class->chunk_size = sizes[id];
        class->chunks_per_page = pool_page_size(pool) / sizes[id];
        store_relaxed(&class->batch, 1);
        if (has_items && !create_policy(slabs, class, config))
            return false;
    }
    return true;
}

void classes_destroy(struct slabs *slabs)
{
    if (!slabs->classes)
        return;
    for (unsigned id = slabs->last_piece; id; id--) {
        struct slab_class *class = &slabs->classes[id];
        if (class->policy)
            class->policy->type->destroy(class->policy);
        free(class->pages);
    }
    free(slabs->classes);
    unpoison(slabs->pool->arena.base,
             load_relaxed(&slabs->pool->page_count) * pool_page_size(slabs->pool));
}
