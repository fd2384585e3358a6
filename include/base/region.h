/* Address space that costs memory only where it is touched. It reads as zeros at first. It stays
 * mapped until region_destroy(), even where it was discarded, so a reader with an out-of-date
 * address never faults. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct region {
    char *base;
    size_t size;
    size_t frontier; /* below it, the choice between small and huge pages has been made */
};

bool region_reserve(struct region *region, size_t size);
/* Does nothing to a zeroed struct. */
void region_destroy(struct region *region);

/* Announces that the bytes below `end` are about to be used. If `huge`, the part that is used for
 * the first time may get huge pages, which makes up to 2 MB beyond `end` resident. One thread at a
 * time. */
void region_extend(struct region *region, size_t end, bool huge);

/* Faults in the bytes between two offsets, from Linux 5.14 on, and leaves them as they are. */
void region_populate(const struct region *region, size_t from, size_t to);

/* Gives back the system pages that lie wholly between two offsets. They read as zeros again. */
void region_discard(const struct region *region, size_t from, size_t to);

size_t region_page_size(void);
/* The machine's physical memory in bytes. */
uint64_t region_machine_memory(void);
