#include "base/region.h"

#include <assert.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/small_file.h"

enum {
    SMALL_STEP = 64 << 10, /* small pages become writable by so many bytes at a time */
    RETRY_NANOS = 100 * 1000 * 1000,
    POPULATE_WRITE = 23,
    DONTNEED_LOCKED = 24, /* for locked memory, from Linux 5.18; older headers lack it */
    COLLAPSE = 25,        /* from Linux 6.1 */
};

static size_t round_down(size_t value, size_t unit)
{
    return value / unit * unit;
}

static size_t round_up(size_t value, size_t unit)
{
    return round_down(value + unit - 1, unit);
}

static char *map(size_t size, int protection)
{
    char *mapped = mmap(NULL, size, protection, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    return mapped == MAP_FAILED ? NULL : mapped;
}

static bool make_writable(struct region *region, size_t end)
{
    if (end > region->writable &&
        mprotect(region->base + region->writable, end - region->writable, PROT_READ | PROT_WRITE))
        return false;
    region->writable = end;
    return true;
}

bool region_reserve(struct region *region, size_t size, size_t writable)
{
    assert(writable <= size);
    size_t alignment = size > HUGE_PAGE ? HUGE_PAGE : region_page_size();
    size = round_up(MAX_OF(size, 1), alignment);
    char *mapped = map(size + alignment, PROT_READ);
    if (!mapped)
        return false;
    size_t lead = -(uintptr_t)mapped % alignment;
    if (lead)
        munmap(mapped, lead);
    munmap(mapped + lead + size, alignment - lead);

    *region = (struct region){.base = mapped + lead, .size = size};
    madvise(region->base, size, MADV_NOHUGEPAGE);
    /* A core dump would write out all of the reservation, and the users' data. */
    madvise(region->base, size, MADV_DONTDUMP);
    if (make_writable(region, round_up(writable, region_page_size())))
        return true;
    region_destroy(region);
    return false;
}

void region_destroy(struct region *region)
{
    if (region->base)
        munmap(region->base, region->size);
    region->base = NULL;
}

/* No call tells how much more the system would grant, so this asks for it and gives it back. */
static bool system_would_grant(size_t bytes)
{
    char *mapped = map(bytes, PROT_READ | PROT_WRITE);
    if (mapped)
        munmap(mapped, bytes);
    return mapped;
}

static bool note_refusal(struct region *region)
{
    static atomic_flag warned = ATOMIC_FLAG_INIT;
    if (!atomic_flag_test_and_set(&warned))
        log_line(LOG_ALWAYS, "warning: the system refuses more memory, so the cache stays under "
                             "-m; see ulimit -d, ulimit -v and vm.overcommit_memory");
    region->retry_at = clock_precise() + RETRY_NANOS;
    return false;
}

/* Relaxed, and not one step: if threads race here, a huge page is restored too early or not at all,
 * which changes no byte. */
static void note_small_pages(struct region *region, size_t from, size_t to)
{
    size_t split_to = load_relaxed(&region->split_to);
    if (!split_to || from < load_relaxed(&region->split_from))
        store_relaxed(&region->split_from, round_down(from, HUGE_PAGE));
    store_relaxed(&region->split_to, MAX_OF(round_up(to, HUGE_PAGE), split_to));
}

bool region_extend(struct region *region, size_t end, bool huge)
{
    assert(end <= region->size);
    size_t start = region->writable;
    if (end <= start)
        return true;
    if (region->retry_at && clock_precise() < region->retry_at)
        return false;
    /* The first 2 MB keep small pages, so that a cache with few items stays small. */
    huge &= end > HUGE_PAGE;
    end = MIN_OF(round_up(end, huge ? HUGE_PAGE : SMALL_STEP), region->size);
    /* A region gets its first 2 MB whatever the headroom, or it would be of no use at all. */
    bool leaves_headroom =
        !region->headroom || end <= HUGE_PAGE || system_would_grant(end - start + region->headroom);
    if (!leaves_headroom || !make_writable(region, end))
        return note_refusal(region);
    if (!huge || start % HUGE_PAGE || !start)
        note_small_pages(region, start, huge ? start + 1 : end);
    start = round_up(MAX_OF(start, HUGE_PAGE), HUGE_PAGE);
    if (huge && start < end)
        madvise(region->base + start, end - start, MADV_HUGEPAGE);
    return true;
}

bool region_is_rationed(void)
{
    char mode[8];
    struct rlimit data;
    small_file_read("/proc/sys/vm/overcommit_memory", mode, sizeof mode);
    return *mode == '2' || getrlimit(RLIMIT_DATA, &data) || data.rlim_cur != RLIM_INFINITY;
}

bool region_huge_pages_enabled(void)
{
    char mode[64];
    small_file_read("/sys/kernel/mm/transparent_hugepage/enabled", mode, sizeof mode);
    return *mode && !strstr(mode, "[never]");
}

size_t region_page_size(void)
{
    return sysconf(_SC_PAGESIZE);
}

uint64_t region_machine_memory(void)
{
    return (uint64_t)sysconf(_SC_PHYS_PAGES) * region_page_size();
}

/* The write is atomic and changes nothing, so other threads may be writing the same byte. */
static __attribute__((no_sanitize("address", "thread"), noinline)) void touch(char *byte)
{
    atomic_fetch_or_explicit((volatile _Atomic char *)byte, 0, memory_order_relaxed);
}

/* madvise() holds the lock of the whole address space, and a thread that extends another region
 * would wait while a huge page is cleared. A fault locks only this mapping, from Linux 6.4 on. */
void region_populate(const struct region *region, size_t from, size_t to)
{
    assert(to <= region->size);
    from = round_down(from, region_page_size());
    for (size_t at = from; at < to; at = round_up(at + 1, HUGE_PAGE))
        touch(region->base + at);
    if (from < to)
        madvise(region->base + from, to - from, POPULATE_WRITE);
}

static void split_huge_pages(struct region *region, size_t from, size_t to)
{
    from = round_down(from, HUGE_PAGE);
    to = MIN_OF(round_up(to, HUGE_PAGE), region->size);
    madvise(region->base + from, to - from, MADV_NOHUGEPAGE);
    note_small_pages(region, from, to);
}

void region_discard(struct region *region, size_t from, size_t to)
{
    assert(to <= region->size);
    size_t begin = round_up(from, region_page_size());
    size_t end = round_down(to, region_page_size());
    if (begin >= end)
        return;
    /* Forbid huge pages here first, or the kernel would in time fill the hole again to make one. */
    split_huge_pages(region, begin, end);
    if (madvise(region->base + begin, end - begin, MADV_DONTNEED) != 0 &&
        madvise(region->base + begin, end - begin, DONTNEED_LOCKED) != 0)
        memset(region->base + begin, 0, end - begin);
}

bool region_restore_huge_page(struct region *region, size_t end)
{
    size_t at = load_relaxed(&region->split_from), split_to = load_relaxed(&region->split_to);
    if (!split_to || at + HUGE_PAGE > end)
        return false;
    /* The advice alone leaves the work to the kernel's thread, which by default restores under 2 MB
     * a second. A collapse is immediate, but would disregard the system's "never". */
    madvise(region->base + at, HUGE_PAGE, MADV_HUGEPAGE);
    if (region_huge_pages_enabled())
        madvise(region->base + at, HUGE_PAGE, COLLAPSE);
    store_relaxed(&region->split_from, at + HUGE_PAGE);
    if (at + HUGE_PAGE >= split_to)
        store_relaxed(&region->split_to, 0);
    return true;
}
