/* Address space for a table that grows and shrinks in place, so that threads without a lock may
 * read or write any of it at any time. Only the part in use takes memory. */
#pragma once

#include "policy/policy.h"

struct region {
    void *base; /* zeros at first */
    size_t size;
};

/* The most items that the class could hold if the limit were raised to all of the machine. */
size_t region_items_max(const struct policy_config *config);

size_t region_page_size(void);

bool region_reserve(struct region *region, size_t size);

/* Gives back the whole pages between two offsets. They read as zeros afterwards. */
void region_discard(const struct region *region, size_t from, size_t to);

/* Does nothing to a zeroed struct. */
void region_release(const struct region *region);
