#include "policy/region.h"

#include <sys/mman.h>
#include <unistd.h>

size_t region_page_size(void)
{
    return (size_t)sysconf(_SC_PAGESIZE);
}

size_t region_items_max(const struct policy_config *config)
{
    int64_t limit = load_relaxed(&config->budget->limit);
    int64_t machine = sysconf(_SC_PHYS_PAGES) * (int64_t)region_page_size();
    size_t factor = limit > 0 && machine > limit ? (size_t)(machine / limit) + 1 : 1;
    return config->max_items > UINT32_MAX / factor ? UINT32_MAX : config->max_items * factor;
}

bool region_reserve(struct region *region, size_t size)
{
    void *base = mmap(NULL, size, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (base == MAP_FAILED)
        return false;
    /* A huge page for every class would be far more than the budget is told. */
    madvise(base, size, MADV_NOHUGEPAGE);
    *region = (struct region){base, size};
    return true;
}

void region_discard(const struct region *region, size_t from, size_t to)
{
    size_t page = region_page_size();
    from = (from + page - 1) / page * page;
    to = to / page * page;
    if (from < to)
        madvise((char *)region->base + from, to - from, MADV_DONTNEED);
}

void region_release(const struct region *region)
{
    if (region->base)
        munmap(region->base, region->size);
}
