/* Address space that costs memory only where it is touched. It reads as zeros at first.
 *
 * All of a region can be read until region_destroy(), even where it was discarded, so a reader with
 * an out-of-date address never faults. Only its start can be written, as far as region_extend() has
 * made it so. Strict overcommit and `ulimit -d` count what is writable, touched or not, and so they
 * count only that part. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    HUGE_PAGE = 2 << 20
};

struct region {
    char *base;
    size_t size;
    size_t writable; /* bytes from the start; it never falls */
    /* region_extend() fails unless the system would grant so many bytes more. The owner may set it,
     * so that a region which can take all memory leaves some to the rest of the process. */
    size_t headroom;
    int64_t retry_at; /* after a refusal, the system is not asked again before this time */
    /* There are small pages between these offsets, unless `split_to` is 0. */
    _Atomic size_t split_from, split_to;
};

/* The first `writable` bytes can be written at once. */
bool region_reserve(struct region *region, size_t size, size_t writable);
/* Does nothing to a zeroed struct. */
void region_destroy(struct region *region);

/* Makes the bytes below `end` writable, or returns false if the system refuses the memory. If
 * `huge`, the new part may get huge pages, which makes up to 2 MB beyond `end` resident. One thread
 * at a time. */
__attribute__((warn_unused_result)) bool region_extend(struct region *region, size_t end,
                                                       bool huge);

/* Faults in the bytes between two offsets, which must be writable, and leaves them as they are.
 * Before Linux 5.14 it does so only where they get huge pages. */
void region_populate(const struct region *region, size_t from, size_t to);

/* Gives back the system pages that lie wholly between two offsets. They read as zeros again, and
 * stay writable. This splits the huge pages around them. */
void region_discard(struct region *region, size_t from, size_t to);
/* Says that all bytes below `end` are in use, and joins 2 MB of the small pages there into a huge
 * one, which so costs no memory. Returns false if none was left. One thread at a time. */
bool region_restore_huge_page(struct region *region, size_t end);

/* Whether strict overcommit or `ulimit -d` may refuse to make more memory writable. */
bool region_is_rationed(void);
/* Whether the system has transparent huge pages turned on. */
bool region_huge_pages_enabled(void);
size_t region_page_size(void);
/* The machine's physical memory in bytes. */
uint64_t region_machine_memory(void);
