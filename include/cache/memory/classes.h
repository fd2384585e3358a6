/* Chooses the chunk sizes, and gives each class an instance of the policy. */
#pragma once

#include "cache/memory/slab.h"

/* Numbers the classes in `slabs`, and lists their chunk sizes by id. It makes nothing. */
void classes_plan(struct slabs *slabs, uint32_t page_size, const struct cache_config *config,
                  size_t header_size, uint32_t *sizes);

/* `header_size` is what an item takes beside config->min_space. */
bool classes_create(struct slabs *slabs, struct pool *pool, const struct cache_config *config,
                    size_t header_size);
/* May also be called after classes_create() has failed. */
void classes_destroy(struct slabs *slabs);
