/* Size classes and their chunks. A chunk is free on its page, free in a magazine, in one thread's
 * hand, or part of an item. Locks are taken in the order shard, magazine, class, pool. */
#pragma once

#include "base/spinlock.h"
#include "cache/cache.h"
#include "cache/memory/pool.h"

enum {
    MAGAZINE_SIZE = POLICY_BATCH_MAX
};

struct slab_class {
    struct policy *policy;
    uint32_t chunk_size;
    uint32_t chunks_per_page;
    unsigned id;
    _Atomic uint32_t batch; /* chunks taken, evicted or committed at once: few in a small class */

    _Alignas(CACHE_LINE) struct spinlock lock;
    page_id *pages; /* first those with a free chunk; none that is draining */
    uint32_t open_pages;
    uint32_t listed_pages;
    uint32_t page_capacity;
    _Atomic uint32_t page_count;  /* with those that are draining */
    _Atomic uint64_t free_chunks; /* on the listed pages */
    _Atomic uint64_t kept_chunks; /* so many free ones are about to be needed, and are not spare */
    _Atomic bool spare;           /* it could give up a page and evict nothing */
    group_id retired_first;       /* groups without a page that the policy may still refer to */
    group_id retired_last;
    _Atomic uint32_t retired_count;
};

struct slabs {
    struct pool *pool;
    struct slab_class *classes; /* by id; the last one is the chained class */
    unsigned chained;           /* its id */
    unsigned threads;
    uint32_t largest_plain;
    uint8_t class_by_size[CHUNK_SIZE_MAX / CHUNK_ALIGNMENT + 1];

    _Alignas(CACHE_LINE) _Atomic unsigned spare_classes;
};

/* One session's stock in one class, which spares it the class's lock and the policy's shared
 * lines. Other threads take its lock only to empty it. */
struct magazine {
    struct spinlock lock;
    _Atomic uint16_t free_count;
    _Atomic uint16_t pending_count;
    node_id free[MAGAZINE_SIZE];
    node_id pending[MAGAZINE_SIZE]; /* inserted into the policy, not yet committed */
};

/* The chunks of one page that were not free at one moment. */
struct page_census {
    struct slab_class *class;
    unsigned groups;
    group_id group[PAGE_GROUPS_MAX];
    uint64_t used[PAGE_GROUPS_MAX];
};

static inline struct slab_class *slabs_class_for(const struct slabs *slabs, uint64_t item_size)
{
    if (item_size > slabs->largest_plain)
        return &slabs->classes[slabs->chained];
    size_t units = (item_size + CHUNK_ALIGNMENT - 1) / CHUNK_ALIGNMENT;
    return &slabs->classes[slabs->class_by_size[units]];
}

/* classes.c */

bool slabs_init(struct slabs *slabs, struct pool *pool, const struct cache_config *config);
void slabs_destroy(struct slabs *slabs);

/* slab.c: a class's pages */

/* Adds a page, unless that would leave the budget less room than `keep`. */
bool slab_grow(struct slabs *slabs, struct slab_class *class, int64_t keep);
/* Takes up to `wanted` free chunks, lowest address last. */
size_t slab_take_chunks(struct slabs *slabs, struct slab_class *class, node_id *nodes,
                        size_t wanted);
void slab_return_chunks(struct slabs *slabs, struct slab_class *class, const node_id *nodes,
                        size_t count);
void slab_keep_chunks(struct slabs *slabs, struct slab_class *class, uint64_t chunks);

/* Returns false if the page belongs to no class. */
bool slab_census(struct slabs *slabs, page_id page, struct page_census *census);
/* Lists the nodes of the census's `at`th group. */
size_t slab_census_nodes(const struct page_census *census, unsigned at, node_id *nodes);
/* A chunk chosen at random, or NODE_NONE if that one is free. */
node_id slab_sample(struct slabs *slabs, struct slab_class *class, uint64_t *random);

/* Stops handing out one page's chunks: the emptiest page at hand, or, given `random`, any. Returns
 * PAGE_NONE if the class has no page, or, with `only_spare`, no room for that page's items. */
page_id slab_begin_drain(struct slabs *slabs, struct slab_class *class, bool only_spare,
                         uint64_t *random);
void slab_cancel_drain(struct slabs *slabs, struct slab_class *class, page_id page);
/* All of the page's chunks are free, and no magazine has a commit pending for one. */
void slab_finish_drain(struct slabs *slabs, struct slab_class *class, page_id page);

/* Frees the oldest retired groups, as far as the policy has let go of them. Returns how many. */
unsigned slab_free_retired(struct slabs *slabs, struct slab_class *class);

/* magazine.c */

/* Returns NODE_NONE if neither the magazine nor the class has a free chunk. */
node_id magazine_take(struct magazine *magazine, struct slabs *slabs, struct slab_class *class);
void magazine_put(struct magazine *magazine, struct slabs *slabs, struct slab_class *class,
                  const node_id *nodes, size_t count);
/* Call it under the lock of the item's shard, so that it comes before the item's removal. */
void magazine_commit_later(struct magazine *magazine, struct slab_class *class, node_id node);
/* Returns the free chunks and commits the pending nodes; false if it had neither. */
bool magazine_empty(struct magazine *magazine, struct slabs *slabs, struct slab_class *class);
