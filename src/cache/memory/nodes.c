#include "cache/memory/nodes.h"

#include <assert.h>

enum {
    WORD_GROUPS = 64,
    RATIONED_FROM = 13,  /* sixteenths of the groups */
    URGENT_DIVISOR = 32, /* this part of them is kept for urgent callers */
};

_Static_assert((int)NODE_FIRST == (int)GROUP_NODES, "group 0 holds the ids that name no item");

static size_t node_offset(const struct nodes *nodes, size_t group)
{
    return group * GROUP_NODES * nodes->node_size;
}

/* The bits of the group's extent, in its word of used_groups. */
static uint64_t extent_bits(const struct nodes *nodes, group_id group)
{
    unsigned first = group % WORD_GROUPS / nodes->extent_groups * nodes->extent_groups;
    return UINT64_MAX >> (WORD_GROUPS - nodes->extent_groups) << first;
}

static void charge_extent(struct nodes *nodes, int sign)
{
    size_t tables = nodes->extent_groups * (sizeof *nodes->locations + sizeof *nodes->groups);
    int64_t bytes = sign * (int64_t)(node_offset(nodes, nodes->extent_groups) + tables);
    budget_charge(nodes->budget, bytes);
    add_relaxed(&nodes->bytes, bytes);
}

bool nodes_init(struct nodes *nodes, struct budget *budget, char *arena, uint64_t most,
                size_t node_size)
{
    *nodes = (struct nodes){.arena = arena,
                            .node_size = node_size,
                            .budget = budget,
                            .lock = PTHREAD_MUTEX_INITIALIZER};
    size_t words = MIN_OF(most, (uint64_t)NODE_LAST + 1) / GROUP_NODES / WORD_GROUPS;
    size_t groups = words * WORD_GROUPS;
    nodes->last_group = nodes->free_groups = groups - 1;
    if (!region_reserve(&nodes->array, node_offset(nodes, groups), node_offset(nodes, 1)) ||
        !region_reserve(&nodes->location_table, groups * sizeof *nodes->locations, 0) ||
        !region_reserve(&nodes->group_table, groups * sizeof *nodes->groups, 0) ||
        !region_reserve(&nodes->used_table, words * sizeof *nodes->used_groups, 1))
        return false;
    nodes->locations = (_Atomic uint64_t *)nodes->location_table.base;
    nodes->groups = (struct group *)nodes->group_table.base;
    nodes->used_groups = (uint64_t *)nodes->used_table.base;

    nodes->extent_groups = 1;
    while (nodes->extent_groups < WORD_GROUPS &&
           node_offset(nodes, nodes->extent_groups) % region_page_size())
        nodes->extent_groups *= 2;
    nodes->used_groups[0] = UINT64_C(1) << GROUP_NONE;
    charge_extent(nodes, 1);
    return true;
}

void nodes_destroy(struct nodes *nodes)
{
    region_destroy(&nodes->array);
    region_destroy(&nodes->location_table);
    region_destroy(&nodes->group_table);
    region_destroy(&nodes->used_table);
}

/* Makes all that belongs to the groups of one word writable, and to those below it. */
static bool extend_to_word(struct nodes *nodes, size_t word, bool huge)
{
    size_t groups = (word + 1) * WORD_GROUPS;
    return region_extend(&nodes->array, node_offset(nodes, groups), huge) &&
           region_extend(&nodes->location_table, groups * sizeof *nodes->locations, false) &&
           region_extend(&nodes->group_table, groups * sizeof *nodes->groups, false) &&
           region_extend(&nodes->used_table, (word + 1) * sizeof *nodes->used_groups, false);
}

uint64_t nodes_unrationed(const struct nodes *nodes)
{
    return (nodes->last_group + UINT64_C(1)) / 16 * RATIONED_FROM * GROUP_NODES;
}

static int64_t withheld_at(const struct nodes *nodes, int64_t on_pages)
{
    int64_t excess = on_pages - (int64_t)(nodes_unrationed(nodes) / GROUP_NODES);
    int64_t sixteenth = (nodes->last_group + 1) / 16;
    return excess <= 0 ? 0 : excess * (load_relaxed(&nodes->budget->limit) / sixteenth + 1);
}

int64_t nodes_surcharge(const struct nodes *nodes, unsigned groups)
{
    int64_t on_pages = load_relaxed(&nodes->on_pages);
    return withheld_at(nodes, on_pages + groups) - withheld_at(nodes, on_pages);
}

void nodes_count_on_pages(struct nodes *nodes, int groups)
{
    pthread_mutex_lock(&nodes->lock);
    add_relaxed(&nodes->on_pages, groups);
    int64_t more =
        withheld_at(nodes, load_relaxed(&nodes->on_pages)) - load_relaxed(&nodes->withheld);
    if (more) {
        budget_charge(nodes->budget, more);
        add_relaxed(&nodes->withheld, more);
    }
    pthread_mutex_unlock(&nodes->lock);
}

/* Lowest first, so that high extents empty and can be released. */
group_id nodes_take_group(struct nodes *nodes, bool urgent, bool huge)
{
    group_id group = GROUP_NONE;
    uint32_t words = nodes->last_group / WORD_GROUPS + 1;
    pthread_mutex_lock(&nodes->lock);
    while (nodes->open_word < words && nodes->used_groups[nodes->open_word] == UINT64_MAX)
        nodes->open_word++;
    if (nodes->open_word < words &&
        (urgent || nodes->free_groups > nodes->last_group / URGENT_DIVISOR) &&
        extend_to_word(nodes, nodes->open_word, huge)) {
        uint64_t *used = &nodes->used_groups[nodes->open_word];
        group = nodes->open_word * WORD_GROUPS + __builtin_ctzll(~*used);
        if (!(*used & extent_bits(nodes, group)))
            charge_extent(nodes, 1);
        *used |= *used + 1;
        nodes->free_groups--;
    }
    pthread_mutex_unlock(&nodes->lock);
    return group;
}

/* So much of the array's start is wholly in use. Needs the lock. */
static size_t full_bytes(const struct nodes *nodes)
{
    return node_offset(nodes, (size_t)nodes->open_word * WORD_GROUPS);
}

void nodes_prepare(struct nodes *nodes)
{
    pthread_mutex_lock(&nodes->lock);
    size_t used = full_bytes(nodes);
    size_t end = (used / HUGE_PAGE + 2) * HUGE_PAGE;
    bool due = used > HUGE_PAGE / 2 && end > nodes->prepared && end <= nodes->array.size &&
               region_extend(&nodes->array, end, true);
    if (due)
        nodes->prepared = end;
    pthread_mutex_unlock(&nodes->lock);
    if (due)
        region_populate(&nodes->array, end - HUGE_PAGE, end);
}

/* The lock is held throughout, or a group that is taken meanwhile would have its nodes zeroed. */
void nodes_drop_prepared(struct nodes *nodes)
{
    if (!nodes->prepared)
        return;
    size_t word_bytes = node_offset(nodes, WORD_GROUPS), from = nodes->prepared - HUGE_PAGE;
    size_t words = nodes->last_group / WORD_GROUPS + 1;
    uint64_t used = 0;
    pthread_mutex_lock(&nodes->lock);
    for (size_t word = from / word_bytes; word < words && word * word_bytes < nodes->prepared;
         word++)
        used |= nodes->used_groups[word];
    if (!used)
        region_discard(&nodes->array, from, nodes->prepared);
    nodes->prepared = 0;
    pthread_mutex_unlock(&nodes->lock);
}

static void mark_unused(struct nodes *nodes, group_id group, uint64_t bits)
{
    nodes->used_groups[group / WORD_GROUPS] &= ~bits;
    nodes->open_word = MIN_OF(nodes->open_word, group / WORD_GROUPS);
}

/* An extent that becomes empty is given back to the system, outside the lock. If another thread
 * took one of its groups meanwhile, that thread's nodes would be zeroed under it; so the extent is
 * marked as full until the system call has returned. Neighbouring extents go in one call. */
void nodes_free_groups(struct nodes *nodes, group_id *groups, size_t count)
{
    size_t emptied = 0;
    pthread_mutex_lock(&nodes->lock);
    nodes->free_groups += count;
    for (size_t at = 0; at < count; at++) {
        group_id group = groups[at];
        uint64_t *used = &nodes->used_groups[group / WORD_GROUPS];
        assert(group != GROUP_NONE && *used >> group % WORD_GROUPS & 1);
        mark_unused(nodes, group, UINT64_C(1) << group % WORD_GROUPS);
        if (!(*used & extent_bits(nodes, group))) {
            *used |= extent_bits(nodes, group);
            groups[emptied++] = group - group % nodes->extent_groups;
        }
    }
    pthread_mutex_unlock(&nodes->lock);

    for (size_t at = 0; at < emptied;) {
        group_id first = groups[at], end = first;
        for (; at < emptied && groups[at] == end; at++)
            end += nodes->extent_groups;
        region_discard(&nodes->array, node_offset(nodes, first), node_offset(nodes, end));
    }

    pthread_mutex_lock(&nodes->lock);
    for (size_t at = 0; at < emptied; at++) {
        mark_unused(nodes, groups[at], extent_bits(nodes, groups[at]));
        charge_extent(nodes, -1);
    }
    pthread_mutex_unlock(&nodes->lock);
}

bool nodes_restore_huge_page(struct nodes *nodes)
{
    if (!load_relaxed(&nodes->array.split_to))
        return false;
    pthread_mutex_lock(&nodes->lock);
    size_t used = full_bytes(nodes);
    pthread_mutex_unlock(&nodes->lock);
    return region_restore_huge_page(&nodes->array, used);
}

/* Relaxed: the group's chunks reach other threads through the class's lock. */
void nodes_set_location(struct nodes *nodes, group_id group, const char *first_chunk,
                        uint32_t chunk_size, unsigned class_id)
{
    uint64_t units = (first_chunk - nodes->arena) / CHUNK_ALIGNMENT;
    store_relaxed(&nodes->locations[group],
                  units << 24 | chunk_size / CHUNK_ALIGNMENT << 8 | class_id);
}
