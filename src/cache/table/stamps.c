#include "cache/table/stamps.h"

#include "cache/table/session.h"

enum {
    PASS_PERIOD = 7 * TICKS_PER_DAY,
    HORIZON = 22 * TICKS_PER_DAY,
    PAGES_PER_SLICE = 16,

    SURVEYED_ITEMS = 4096,
    SURVEYED_PAGES = SURVEYED_ITEMS / GROUP_NODES,
};

_Static_assert((int64_t)IDLE_TICKS_MAX + HORIZON + TICKS_PER_DAY < INT32_MAX,
               "no stamp wraps before the horizon");

/* Makes sure that the stamp is within the ceiling at the tick `when`. A get may record a use at any
 * moment, without a lock. Its stamp is the right one, so the exchange then fails. */
static void clamp(const struct timeline *time, _Atomic uint32_t *stamp, uint64_t when)
{
    uint32_t old = load_relaxed(stamp);
    int64_t used = (int64_t)timeline_ticks(time) - timeline_idle_ticks(time, old);
    if (!old || (int64_t)when - used < IDLE_TICKS_MAX)
        return;
    uint32_t oldest = (uint32_t)(when - IDLE_TICKS_MAX) << 1;
    uint32_t clamped = (oldest ? oldest : 2) | (old & USE_FETCHED); /* 0 would mean no item */
    atomic_compare_exchange_strong_explicit(stamp, &old, clamped, memory_order_relaxed,
                                            memory_order_relaxed);
}

static void clamp_page(struct table *table, page_id page, uint64_t when)
{
    struct page_snapshot snapshot;
    if (!slab_snapshot_page(&table->slabs, page, &snapshot) || !snapshot.class->policy)
        return;
    for (unsigned group = 0; group < snapshot.groups; group++) {
        node_id nodes[GROUP_NODES];
        for (size_t at = slab_snapshot_nodes(&snapshot, group, nodes); at--;)
            clamp(&table->time, table_last_use(table, nodes[at]), when);
    }
}

static void begin_pass(struct table *table, uint64_t when)
{
    table->stamps.pass_began = when;
    table->stamps.pages_left = atomic_load(&table->pool.page_count);
    for (unsigned at = table_session_count(table); at--;) {
        for (unsigned id = 1; id <= table->slabs.last_large; id++) {
            struct session_class *own = &table->sessions[at]->classes[id];
            clamp(&table->time, &own->last_store, when);
            clamp(&table->time, &own->last_eviction, when);
        }
    }
}

static void continue_pass(struct table *table, uint32_t pages, uint64_t when)
{
    struct stamps *stamps = &table->stamps;
    for (; pages && stamps->pages_left; pages--)
        clamp_page(table, --stamps->pages_left, when);
    if (!stamps->pages_left)
        store_relaxed(&table->time.horizon, stamps->pass_began + HORIZON);
}

void stamps_init(struct table *table)
{
    pthread_mutex_init(&table->stamps.lock, NULL);
    table->stamps.pass_began = timeline_ticks(&table->time);
    store_relaxed(&table->time.horizon, table->stamps.pass_began + HORIZON);
}

/* The pass comes before the tick. Afterwards a stamp from before the jump could not be told from
 * one that was written since. */
void stamps_catch_up(struct table *table)
{
    pthread_mutex_lock(&table->stamps.lock);
    while (!timeline_tick(&table->time)) {
        uint64_t when = timeline_read_clock(&table->time);
        begin_pass(table, when);
        continue_pass(table, UINT32_MAX, when);
    }
    pthread_mutex_unlock(&table->stamps.lock);
}

void stamps_maintain(struct table *table)
{
    struct stamps *stamps = &table->stamps;
    pthread_mutex_lock(&stamps->lock);
    uint64_t now = timeline_ticks(&table->time);
    if (!stamps->pages_left && now >= stamps->pass_began + PASS_PERIOD)
        begin_pass(table, now);
    continue_pass(table, PAGES_PER_SLICE, now);
    pthread_mutex_unlock(&stamps->lock);
}

static page_id page_at(struct slab_class *class, uint32_t slot)
{
    spinlock_lock(&class->lock);
    page_id page = slot < class->listed_pages ? class->pages[slot] : PAGE_NONE;
    spinlock_unlock(&class->lock);
    return page;
}

/* Looks at one in `stride` of the page's groups that have items. */
static uint32_t longest_idle_on_page(struct table *table, const struct slab_class *class,
                                     page_id page, unsigned stride)
{
    struct page_snapshot snapshot;
    if (page == PAGE_NONE || !slab_snapshot_page(&table->slabs, page, &snapshot) ||
        snapshot.class != class)
        return 0;
    uint32_t longest = 0;
    for (unsigned group = 0; group < snapshot.groups; group += stride) {
        node_id nodes[GROUP_NODES];
        for (size_t at = slab_snapshot_nodes(&snapshot, group, nodes); at--;) {
            uint32_t stamp = load_relaxed(table_last_use(table, nodes[at]));
            uint32_t idle = stamp ? timeline_idle_ticks(&table->time, stamp) : 0;
            longest = MAX_OF(longest, idle);
        }
    }
    return longest;
}

uint32_t stamps_longest_idle(struct table *table, struct slab_class *class, uint64_t items)
{
    uint64_t pages = load_relaxed(&class->page_count);
    bool few = items <= SURVEYED_ITEMS;
    uint64_t surveyed = MIN_OF(pages, few ? SURVEYED_ITEMS : SURVEYED_PAGES);
    unsigned stride = few ? 1 : surveyed * class->chunks_per_page / SURVEYED_ITEMS + 1;
    uint32_t longest = 0;
    for (uint64_t at = 0; at < surveyed; at++) {
        page_id page = page_at(class, at * pages / surveyed);
        uint32_t idle = longest_idle_on_page(table, class, page, stride);
        longest = MAX_OF(longest, idle);
    }
    return longest;
}
