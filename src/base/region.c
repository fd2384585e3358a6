#include "base/region.h"

#include <assert.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum {
    HUGE_PAGE = 2 << 20,
    POPULATE_WRITE = 23,
    DONTNEED_LOCKED = 24, /* for locked memory, from Linux 5.18; older headers lack it */
};

static size_t round_down(size_t value, size_t unit)
{
    return value / unit * unit;
}

static size_t round_up(size_t value, size_t unit)
{
    return round_down(value + unit - 1, unit);
}

bool region_reserve(struct region *region, size_t size)
{
    size = round_up(size, HUGE_PAGE);
    char *mapped = mmap(NULL, size + HUGE_PAGE, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (mapped == MAP_FAILED)
        return false;
    size_t lead = -(uintptr_t)mapped % HUGE_PAGE;
    if (lead)
        munmap(mapped, lead);
    munmap(mapped + lead + size, HUGE_PAGE - lead);

    /* The first 2 MB keep small pages, so that a cache with few items stays small. */
    *region = (struct region){.base = mapped + lead, .size = size, .frontier = HUGE_PAGE};
    madvise(region->base, size, MADV_NOHUGEPAGE);
    /* A core dump would write out all of the reservation, and the users' data. */
    madvise(region->base, size, MADV_DONTDUMP);
    return true;
}

void region_destroy(struct region *region)
{
    if (region->base)
        munmap(region->base, region->size);
    region->base = NULL;
}

void region_extend(struct region *region, size_t end, bool huge)
{
    assert(end <= region->size);
    if (end <= region->frontier)
        return;
    end = round_up(end, HUGE_PAGE);
    if (huge)
        madvise(region->base + region->frontier, end - region->frontier, MADV_HUGEPAGE);
    region->frontier = end;
}

size_t region_page_size(void)
{
    return sysconf(_SC_PAGESIZE);
}

uint64_t region_machine_memory(void)
{
    return (uint64_t)sysconf(_SC_PHYS_PAGES) * region_page_size();
}

void region_populate(const struct region *region, size_t from, size_t to)
{
    assert(to <= region->size);
    from = round_down(from, region_page_size());
    if (from < to)
        madvise(region->base + from, to - from, POPULATE_WRITE);
}

void region_discard(const struct region *region, size_t from, size_t to)
{
    assert(to <= region->size);
    size_t begin = round_up(from, region_page_size());
    size_t end = round_down(to, region_page_size());
    if (begin >= end)
        return;
    /* Forbid huge pages here first, or the kernel would in time fill the hole again to make one. */
    size_t span = round_down(begin, HUGE_PAGE);
    madvise(region->base + span, round_up(end, HUGE_PAGE) - span, MADV_NOHUGEPAGE);
    if (madvise(region->base + begin, end - begin, MADV_DONTNEED) != 0 &&
        madvise(region->base + begin, end - begin, DONTNEED_LOCKED) != 0)
        memset(region->base + begin, 0, end - begin);
}
