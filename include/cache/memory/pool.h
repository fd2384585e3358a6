/* The pages of all classes, and the nodes of their chunks. A chunk holds either an item or a piece
 * of a large value, and the two kinds have an array of nodes each, and so ids of their own. */
#pragma once

#include "base/prefetch.h"
#include "cache/memory/nodes.h"

typedef uint32_t page_id;
typedef node_id piece_id;

enum {
    CHUNK_SIZE_MIN = 32,
    CHUNK_SIZE_MAX = 4 << 10, /* of an item */
    PIECE_SIZE_MIN = 128,     /* the largest piece is a whole page */
    PAGE_SIZE_MIN = 32 << 10,
    PAGE_SIZE_MAX = 256 << 10,
    PAGE_GROUPS_MAX = PAGE_SIZE_MAX / CHUNK_SIZE_MIN / GROUP_NODES,
};

#define PAGE_NONE UINT32_MAX
#define PAGE_NEVER_EXPIRES UINT32_MAX

/* A piece's node; cache/table/body.h gives its meaning. It is all zeros while the piece is free. */
struct piece {
    _Atomic piece_id next;
    _Atomic node_id owner;
    _Atomic uint32_t holds;
    _Atomic uint32_t body_size;
};

/* The lock of the class that owns a page guards its plain members. */
struct page {
    _Atomic uint32_t earliest_expiry; /* no item on the page expires before this time */
    _Atomic uint8_t class_id;         /* 0 while free */
    bool draining;                    /* its free chunks are not handed out */
    bool released; /* free, and given back to the system; guarded by the pool's lock */
    group_id first_group;
    group_id open_group;
    uint32_t free_chunks;
    uint32_t slot; /* its position in its class's list; while free, the next free page */
};

struct pool {
    struct nodes items;
    struct nodes pieces;
    struct region arena;
    struct region page_table;
    struct page *pages;
    unsigned page_shift;
    uint32_t max_pages;
    struct budget *budget;

    _Alignas(CACHE_LINE) pthread_mutex_t lock;
    _Atomic uint32_t page_count; /* ever used or prepared */

    page_id resident_pages; /* free and resident, but not charged: pool_trim() bounds them */
    _Atomic uint32_t resident_count;
    /* Released pages are used again lowest first, so that whole huge pages fill up. */
    _Atomic uint32_t released_count;
    page_id released_from; /* no page below this one is released */
    _Atomic bool rationed; /* the system may refuse memory, so none is taken before it is needed */
};

/* These three take an item's node. */

static ALWAYS_INLINE struct location pool_locate(const struct pool *pool, node_id node)
{
    return nodes_locate(&pool->items, node);
}

static inline char *pool_chunk(const struct pool *pool, node_id node)
{
    return nodes_chunk(&pool->items, node);
}

static inline struct node_header *pool_node(const struct pool *pool, node_id node)
{
    return (struct node_header *)(pool->items.array.base + node * pool->items.node_size);
}

/* Any id is safe: one beyond the array gives a node that no piece has. */
static inline struct piece *pool_piece(const struct pool *pool, piece_id piece)
{
    return (struct piece *)pool->pieces.array.base +
           (nodes_contain(&pool->pieces, piece) ? piece : NODE_NONE);
}

static inline struct page *pool_page_of(const struct pool *pool, const char *chunk)
{
    return &pool->pages[(size_t)(chunk - pool->arena.base) >> pool->page_shift];
}

static inline size_t pool_page_size(const struct pool *pool)
{
    return (size_t)1 << pool->page_shift;
}

static inline char *pool_page_memory(const struct pool *pool, page_id page)
{
    return pool->arena.base + ((size_t)page << pool->page_shift);
}

/* Reserves address space for `capacity` bytes of pages, whose size suits the budget's limit, and
 * for as many items as fit there, but at most `node_ids`. */
bool pool_init(struct pool *pool, struct budget *budget, uint64_t capacity, size_t node_size,
               uint64_t node_ids);
void pool_destroy(struct pool *pool);

/* The binary logarithm of the page size of a pool that starts with this limit. */
unsigned pool_page_shift_for(uint64_t limit);

/* Charges a page, or returns PAGE_NONE if that would leave the budget less room than `keep`, or if
 * the system refuses the memory. */
page_id pool_take_page(struct pool *pool, int64_t keep);
/* For threads that fill new pages as fast as they can. Their pages lie side by side, so several
 * would fault on the same huge page at once, and each would clear one. If each calls this for every
 * chunk that it gets, one of them faults each huge page in before the others reach it. */
void pool_populate_ahead(struct pool *pool, const char *chunk);
/* While a cache fills, clearing a huge page would stop a worker for up to milliseconds. So upkeep
 * makes new pages and nodes resident before they are needed. pool_prepare_pages() does that for one
 * huge page, and returns false if there was nothing to do. Only the thread that calls pool_trim()
 * may call it. */
bool pool_lacks_prepared_pages(const struct pool *pool);
bool pool_prepare_pages(struct pool *pool);
void pool_free_page(struct pool *pool, page_id page);
/* Gives one free page back to the system if the budget has no room for it; false if none. */
bool pool_trim(struct pool *pool);
/* Restores one huge page, of those that were split when memory was given back and are now in use
 * again; false if none. Only the thread that calls pool_trim() may call it. */
bool pool_restore_huge_page(struct pool *pool);
