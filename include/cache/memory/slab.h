/* Size classes, their pages and their chunks. There are three kinds of class, in this order of ids:
 *
 *   - A *small* class holds whole items, up to its chunk size.
 *   - A *large* class holds the items whose values lie within one doubling, such as 8 to 16 KB. Its
 *     own chunks have only their *heads*: the header, the key and the value's first bytes.
 *   - A *piece* class holds pieces of one size, for all large classes. It has no policy: a piece
 *     goes with its item.
 *
 * At any moment a chunk is in exactly one of four states: free on its page, free in a magazine,
 * taken by a thread that has yet to store or free it, or in use. */
#pragma once

#include "base/spinlock.h"
#include "cache/cache.h"
#include "cache/memory/pool.h"

enum {
    SLAB_BATCH_MAX = POLICY_BATCH_MAX,
    HEAD_SIZE = 512, /* a chunk of a large class */
};

struct slab_class {
    struct policy *policy; /* NULL in a piece class */
    struct nodes *nodes;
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
    _Atomic uint64_t kept_chunks; /* so many free ones will soon be needed, and are no surplus */
    _Atomic bool has_surplus;     /* it could give up a page without evicting anything */
    group_id retired_first;       /* groups without a page that the policy may still refer to */
    group_id retired_last;
    _Atomic uint32_t retired_count;
};

struct slabs {
    struct pool *pool;
    struct slab_class *classes; /* by id, from 1 */
    unsigned first_stub; /* the small classes from here on hold only stubs; there may be none */
    unsigned last_small;
    unsigned last_large; /* and so the last that has items */
    unsigned last_piece;
    unsigned threads;

    uint8_t class_by_size[CHUNK_SIZE_MAX / CHUNK_ALIGNMENT + 1];

    _Atomic bool spares_stubs; /* no stub is to be evicted for now; the disk tier sets this */

    _Alignas(CACHE_LINE) _Atomic unsigned surplus_classes; /* how many have has_surplus set */
};

/* The chunks of one page that were not free at one moment. */
struct page_snapshot {
    struct slab_class *class;
    unsigned groups;
    group_id group[PAGE_GROUPS_MAX];
    uint64_t used[PAGE_GROUPS_MAX];
};

static inline bool slabs_is_large(const struct slabs *slabs, const struct slab_class *class)
{
    return class->id > slabs->last_small && class->id <= slabs->last_large;
}

static inline bool slabs_is_for_stubs(const struct slabs *slabs, const struct slab_class *class)
{
    return class->id >= slabs->first_stub && class->id <= slabs->last_small;
}

static inline bool slabs_spares(const struct slabs *slabs, const struct slab_class *class)
{
    return unlikely(load_relaxed(&slabs->spares_stubs)) && slabs_is_for_stubs(slabs, class);
}

static inline struct slab_class *slabs_stub_class(const struct slabs *slabs, uint32_t stub_size)
{
    struct slab_class *class = &slabs->classes[slabs->first_stub];
    while (class->chunk_size < stub_size)
        class ++;
    return class;
}

/* For an item of up to CHUNK_SIZE_MAX bytes. */
static inline struct slab_class *slabs_small_class(const struct slabs *slabs, uint32_t item_size)
{
    size_t units = (item_size + CHUNK_ALIGNMENT - 1) / CHUNK_ALIGNMENT;
    return &slabs->classes[slabs->class_by_size[units]];
}

/* How many doublings a value of this length lies above the first large class, which ends at 8 KB.
 */
static inline unsigned slabs_doublings(uint32_t value_length)
{
    uint32_t units = (MAX_OF(value_length, 1) - 1) / CHUNK_SIZE_MAX;
    return 31 - __builtin_clz(units | 1);
}

static inline struct slab_class *slabs_large_class(const struct slabs *slabs, uint32_t value_length)
{
    return &slabs->classes[MIN_OF(slabs->last_small + 1 + slabs_doublings(value_length),
                                  slabs->last_large)];
}

/* `size` is a power of two, from PIECE_SIZE_MIN to the size of a page. */
static inline struct slab_class *slabs_piece_class(const struct slabs *slabs, uint32_t size)
{
    return &slabs->classes[slabs->last_large + 1 + __builtin_ctz(size / PIECE_SIZE_MIN)];
}

/* Adds a page, unless that would leave the budget less room than `keep`. */
bool slab_grow(struct slabs *slabs, struct slab_class *class, int64_t keep);
/* Takes up to `wanted` free chunks, lowest address last. */
size_t slab_take_chunks(struct slabs *slabs, struct slab_class *class, node_id *nodes,
                        size_t wanted);
void slab_return_chunks(struct slabs *slabs, struct slab_class *class, const node_id *nodes,
                        size_t count);
void slab_keep_chunks(struct slabs *slabs, struct slab_class *class, uint64_t chunks);

/* Returns false if the page belongs to no class. */
bool slab_snapshot_page(struct slabs *slabs, page_id page, struct page_snapshot *snapshot);
/* Lists the nodes of the snapshot's `at`th group. */
size_t slab_snapshot_nodes(const struct page_snapshot *snapshot, unsigned at, node_id *nodes);
/* A chunk chosen at random, or NODE_NONE if that one is free. */
node_id slab_sample(struct slabs *slabs, struct slab_class *class, uint64_t *random);

/* Stops handing out the chunks of one page, so that it can be emptied. It picks a nearly empty
 * page, or any page if `random` is given. Returns PAGE_NONE if the class has no page, or if
 * `only_surplus` is set and the other pages have no room for that page's items. */
page_id slab_begin_drain(struct slabs *slabs, struct slab_class *class, bool only_surplus,
                         uint64_t *random);
void slab_cancel_drain(struct slabs *slabs, struct slab_class *class, page_id page);
/* All of the page's chunks are free, and no magazine has a commit pending for one. */
void slab_finish_drain(struct slabs *slabs, struct slab_class *class, page_id page);

/* Frees the oldest retired groups, as far as the policy has let go of them. Returns how many. */
unsigned slab_free_retired(struct slab_class *class);
