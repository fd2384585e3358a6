#include "cache/memory/classes.h"

#include <stdlib.h>
#include <string.h>

#include "cache/memory/link.h"
#include "cache/memory/poison.h"

static uint32_t align_down(uint64_t size)
{
    return size / CHUNK_ALIGNMENT * CHUNK_ALIGNMENT;
}

static uint32_t smallest_chunk(const struct cache_config *config, size_t header_size)
{
    if (!config->min_space)
        return config->growth_factor < 2 ? CHUNK_SIZE_MIN : CACHE_LINE;
    uint64_t size = header_size + config->min_space + CHUNK_ALIGNMENT - 1;
    return align_down(MAX_OF(MIN_OF(size, LINK_SIZE), CHUNK_SIZE_MIN));
}

/* Plain classes end where the next step would waste as much as a chain's last link can, or where a
 * page would hold fewer than four chunks. Returns their number, or 0 if they are too many. */
static unsigned plan_sizes(uint32_t size, double factor, uint32_t page_size, uint32_t *sizes)
{
    for (unsigned count = 1; count < CACHE_CLASSES_MAX - 1; count++) {
        /* What would be left over at the page's end is shared out among its chunks. */
        size = align_down(page_size / (page_size / size));
        sizes[count] = size;
        if (size * (factor - 1) >= LINK_SIZE)
            return count;
        size = MAX_OF(align_down((uint64_t)(size * factor)), size + CHUNK_ALIGNMENT);
        if (size > page_size / 4)
            return count;
    }
    return 0;
}

static bool create_policy(struct slabs *slabs, struct slab_class *class,
                          const struct cache_config *config)
{
    struct policy_config policy = {
        .nodes = slabs->pool->nodes.base,
        .instance = class->id,
        .sibling = class->id > 1 ? slabs->classes[1].policy : NULL,
        .max_items = config->limit / class->chunk_size,
        .max_items_total = config->limit / MIN_OF(slabs->classes[1].chunk_size, LINK_SIZE),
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
    uint32_t page_size = pool_page_size(pool);
    double factor = config->growth_factor;
    unsigned plain;
    while (!(plain = plan_sizes(smallest_chunk(config, header_size), factor, page_size, sizes)))
        factor += 0.001;
    sizes[plain + 1] = LINK_SIZE;

    size_t bytes = (plain + 2) * sizeof *slabs->classes;
    slabs->classes = aligned_alloc(CACHE_LINE, bytes);
    if (!slabs->classes)
        return false;
    memset(slabs->classes, 0, bytes);
    slabs->pool = pool;
    slabs->chained = plain + 1;
    slabs->threads = config->threads;
    slabs->largest_plain = sizes[plain];
    for (unsigned units = 0, id = 1; units * CHUNK_ALIGNMENT <= sizes[plain]; units++) {
        id += units * CHUNK_ALIGNMENT > sizes[id];
        slabs->class_by_size[units] = id;
    }
    for (unsigned id = 1; id <= slabs->chained; id++) {
        struct slab_class *class = &slabs->classes[id];
        class->id = id;
        class->chunk_size = sizes[id];
        class->chunks_per_page = page_size / sizes[id];
        store_relaxed(&class->batch, 1);
        if (!create_policy(slabs, class, config))
            return false;
    }
    return true;
}

void classes_destroy(struct slabs *slabs)
{
    if (!slabs->classes)
        return;
    for (unsigned id = slabs->chained; id; id--) {
        struct slab_class *class = &slabs->classes[id];
        if (class->policy)
            class->policy->type->destroy(class->policy);
        free(class->pages);
    }
    free(slabs->classes);
    unpoison(slabs->pool->arena.base,
             load_relaxed(&slabs->pool->page_count) * pool_page_size(slabs->pool));
}
