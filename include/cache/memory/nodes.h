/* An array of nodes, one for each chunk, and the way from a node's id to its chunk.
 *
 * Nodes come in groups of 64. A group stands for 64 chunks in a row on one page, so one word for
 * each group is enough to locate every chunk. Groups are handed out apart from pages, because a
 * page must be able to change class at once, while its old nodes still wait in their policy's
 * queue.
 *
 * A very large cache of small items has more room than there are ids. So once 13/16 of the groups
 * are on pages, each further one *withholds* a part of the budget, and at 14/16 that would be all
 * of it. The cache is thus full before the ids run out, and evicts and moves pages as it always
 * does. The last eighth is for groups that have left their pages and are not yet free. */
#pragma once

#include <pthread.h>

#include "base/budget.h"
#include "base/region.h"
#include "policy/node.h"

typedef uint32_t group_id; /* a node's id over GROUP_NODES; group 0 is never used */

enum {
    GROUP_NODES = 64,
    GROUP_NONE = 0,
    CHUNK_ALIGNMENT = 8,
};

/* Guarded by the lock of the class that owns the group. */
struct group {
    uint64_t free;      /* a bit for each free chunk */
    group_id next;      /* on its page, or among the class's retired groups */
    group_id next_open; /* among its page's groups with a free chunk */
};

struct nodes {
    char *arena; /* where the pages start */
    /* For each group: offset / 8 << 24 | chunk size / 8 << 8 | class. */
    _Atomic uint64_t *locations;
    group_id last_group;
    /* An extent is the smallest run of groups whose nodes fill whole pages of the system. Node
     * memory is charged and given back an extent at a time. */
    unsigned extent_groups;
    size_t node_size;
    struct region array;
    struct region location_table, group_table, used_table;
    struct group *groups;
    uint64_t *used_groups; /* a bit for each */
    struct budget *budget;

    _Alignas(CACHE_LINE) pthread_mutex_t lock; /* guards used_groups and the rest */
    _Atomic uint64_t bytes;                    /* that are charged to the budget */
    _Atomic int64_t withheld;                  /* charged to it too, but no memory */
    _Atomic uint32_t on_pages;                 /* groups */
    uint32_t free_groups;
    size_t prepared;    /* the end of the huge page of nodes_prepare(), or 0 */
    uint32_t open_word; /* the words of used_groups below this one are full */
};

struct location {
    char *chunk;
    uint32_t chunk_size;
    unsigned class_id;
};

/* A reader without a lock may pass any number for an id. That cannot fault: the group is clamped to
 * the table, and the pool keeps enough mapped behind its last page (see ARENA_GUARD). */
static ALWAYS_INLINE struct location nodes_locate(const struct nodes *nodes, node_id node)
{
    uint64_t word = load_relaxed(&nodes->locations[MIN_OF(node / GROUP_NODES, nodes->last_group)]);
    uint32_t size = (word >> 8 & 0xffff) * CHUNK_ALIGNMENT;
    size_t offset = (word >> 24) * CHUNK_ALIGNMENT + node % GROUP_NODES * size;
    return (struct location){nodes->arena + offset, size, word & 0xff};
}

static inline char *nodes_chunk(const struct nodes *nodes, node_id node)
{
    return nodes_locate(nodes, node).chunk;
}

/* Whether an id that was read without a lock lies within the array. */
static inline bool nodes_contain(const struct nodes *nodes, node_id node)
{
    return node / GROUP_NODES <= nodes->last_group;
}

/* A table in huge pages is resident up to the next 2 MB. Only a large cache does not notice that.
 */
static inline bool tables_suit_huge_pages(const struct budget *budget)
{
    return load_relaxed(&budget->limit) >= 256 << 20;
}

/* Reserves address space for about `most` nodes. Call nodes_destroy() even if it fails. */
bool nodes_init(struct nodes *nodes, struct budget *budget, char *arena, uint64_t most,
                size_t node_size);
void nodes_destroy(struct nodes *nodes);

/* Returns GROUP_NONE when the ids have run out, or the system refuses the memory. The last few
 * ids are kept for an `urgent` caller. `huge` lets the array grow in huge pages. */
group_id nodes_take_group(struct nodes *nodes, bool urgent, bool huge);
/* Makes the next huge page of the array resident, unless the array is still small. It is not
 * charged to the budget, so when that runs short, nodes_drop_prepared() gives it back if it is
 * still unused. Both are for one thread. */
void nodes_prepare(struct nodes *nodes);
void nodes_drop_prepared(struct nodes *nodes);
/* Counts groups that were put on a page or, if negative, have left one. */
void nodes_count_on_pages(struct nodes *nodes, int groups);
/* The bytes that so many more groups on pages would withhold. */
int64_t nodes_surcharge(const struct nodes *nodes, unsigned groups);
/* How many nodes may be on pages before any of the budget is withheld. */
uint64_t nodes_unrationed(const struct nodes *nodes);
/* No policy may refer to their nodes any more. Overwrites the list. */
void nodes_free_groups(struct nodes *nodes, group_id *groups, size_t count);
/* See region_restore_huge_page(). */
bool nodes_restore_huge_page(struct nodes *nodes);
void nodes_set_location(struct nodes *nodes, group_id group, const char *first_chunk,
                        uint32_t chunk_size, unsigned class_id);
