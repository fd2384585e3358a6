/* The pages and the nodes of all classes, and the way from a node's id to its chunk.
 *
 * Nodes come in groups of 64. A group stands for 64 chunks in a row on one page, so one word for
 * each group is enough to locate every chunk. Groups and pages are handed out separately, because a
 * page must be able to change class at once, while its old nodes still wait in their policy's
 * queue.
 */
#pragma once

#include <pthread.h>

#include "base/budget.h"
#include "base/prefetch.h"
#include "base/region.h"
#include "policy/node.h"

typedef uint32_t group_id; /* a node's id over GROUP_NODES; group 0 is never used */
typedef uint32_t page_id;

enum {
    GROUP_NODES = 64,
    GROUP_NONE = 0,
    CHUNK_ALIGNMENT = 8,
    CHUNK_SIZE_MIN = 32,
    CHUNK_SIZE_MAX = 64 << 10,
    PAGE_SIZE_MIN = 32 << 10,
    PAGE_SIZE_MAX = 256 << 10,
    PAGE_GROUPS_MAX = PAGE_SIZE_MAX / CHUNK_SIZE_MIN / GROUP_NODES,
};

#define PAGE_NONE UINT32_MAX
#define PAGE_NEVER_EXPIRES UINT32_MAX

/* The lock of the class that owns a group or page guards its plain members. */
struct group {
    uint64_t free;      /* a bit for each free chunk */
    group_id next;      /* on its page, or among the class's retired groups */
    group_id next_open; /* among its page's groups with a free chunk */
};

struct page {
    _Atomic uint32_t earliest_expiry; /* no item on the page expires before this time */
    _Atomic uint8_t class_id;         /* 0 while free */
    bool draining;                    /* its free chunks are not handed out */
    group_id first_group;
    group_id open_group;
    uint32_t free_chunks;
    uint32_t slot; /* its position in its class's list; while free, the next free page */
};

struct pool {
    struct region arena;
    struct region nodes;
    struct region tables;
    _Atomic uint64_t
        *locations; /* for each group: offset / 8 << 24 | chunk size / 8 << 8 | class */
    struct group *groups;
    struct page *pages;
    uint64_t *used_groups; /* a bit for each */
    /* An extent is the smallest run of groups whose nodes fill whole pages of the system. Node
     * memory is charged and given back an extent at a time. */
    unsigned extent_groups;
    size_t node_size;
    unsigned page_shift;
    group_id last_group;
    uint32_t max_pages;
    struct budget *budget;

    _Alignas(CACHE_LINE) pthread_mutex_t lock;
    _Atomic uint32_t page_count; /* ever used */
    _Atomic uint64_t node_bytes;
    page_id resident_pages; /* free and resident, but not charged: pool_trim() bounds them */
    page_id released_pages; /* free, and given back to the system */
    uint32_t resident_count;
    uint32_t open_word; /* the words of used_groups below this one are full */
};

struct location {
    char *chunk;
    uint32_t chunk_size;
    unsigned class_id;
};

/* A reader without a lock may pass any number for an id. That cannot fault: the group is clamped to
 * the table, and at least CHUNK_SIZE_MAX * 2 bytes are mapped behind every address that results. */
static ALWAYS_INLINE struct location pool_locate(const struct pool *pool, node_id node)
{
    uint64_t word = load_relaxed(&pool->locations[MIN_OF(node / GROUP_NODES, pool->last_group)]);
    uint32_t size = (word >> 8 & 0xffff) * CHUNK_ALIGNMENT;
    size_t offset = (word >> 24) * CHUNK_ALIGNMENT + node % GROUP_NODES * size;
    return (struct location){pool->arena.base + offset, size, word & 0xff};
}

static inline char *pool_chunk(const struct pool *pool, node_id node)
{
    return pool_locate(pool, node).chunk;
}

static inline struct page *pool_page_of(const struct pool *pool, const char *chunk)
{
    return &pool->pages[(size_t)(chunk - pool->arena.base) >> pool->page_shift];
}

static inline struct node_header *pool_node(const struct pool *pool, node_id node)
{
    return (struct node_header *)(pool->nodes.base + node * pool->node_size);
}

static inline size_t pool_page_size(const struct pool *pool)
{
    return (size_t)1 << pool->page_shift;
}

static inline char *pool_page_memory(const struct pool *pool, page_id page)
{
    return pool->arena.base + ((size_t)page << pool->page_shift);
}

/* A table in huge pages is resident up to the next 2 MB. Only a large cache does not notice that.
 */
static inline bool tables_suit_huge_pages(const struct budget *budget)
{
    return load_relaxed(&budget->limit) >= 256 << 20;
}

/* Reserves address space for `capacity` bytes of pages, whose size suits the budget's limit. */
bool pool_init(struct pool *pool, struct budget *budget, uint64_t capacity, size_t node_size);
void pool_destroy(struct pool *pool);

/* Charges a page, or returns PAGE_NONE if that would leave the budget less room than `keep`. */
page_id pool_take_page(struct pool *pool, int64_t keep);
void pool_free_page(struct pool *pool, page_id page);
/* Gives one free page back to the system if the budget has no room for it; false if none. */
bool pool_trim(struct pool *pool);

/* Returns GROUP_NONE when the ids have run out. */
group_id pool_take_group(struct pool *pool);
/* No policy may refer to their nodes any more. Overwrites the list. */
void pool_free_groups(struct pool *pool, group_id *groups, size_t count);
void pool_set_location(struct pool *pool, group_id group, const char *first_chunk,
                       uint32_t chunk_size, unsigned class_id);
