/* Address space that costs memory only where it is touched. It reads as zeros at first, and
 * stays mapped after a release, so a reader with a stale address never faults. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

struct region {
    char *base;
    size_t size;
    size_t frontier; /* below it, the choice between small and huge pages has been made */
};

bool region_reserve(struct region *region, size_t size);
void region_destroy(struct region *region);

/* The bytes below `end` are about to be used. If `huge`, those that are new may get huge pages,
 * which makes up to 2 MB beyond `end` resident. One thread at a time. */
void region_extend(struct region *region, size_t end, bool huge);

/* Gives back the system pages that lie wholly within the range. */
void region_release(const struct region *region, size_t offset, size_t length);
