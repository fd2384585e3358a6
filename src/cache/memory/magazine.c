#include "cache/memory/magazine.h"

#include <assert.h>

#include "cache/memory/poison.h"

enum {
    PREFETCH_BYTES = 4 * CACHE_LINE
};

node_id magazine_take(struct magazine *magazine, struct slabs *slabs, struct slab_class *class)
{
    spinlock_lock(&magazine->lock);
    size_t count = load_relaxed(&magazine->free_count);
    if (unlikely(!count))
        count = slab_take_chunks(slabs, class, magazine->free, load_relaxed(&class->batch));
    node_id node = count ? magazine->free[--count] : NODE_NONE;
    store_relaxed(&magazine->free_count, count);
    if (count) {
        const char *next = nodes_chunk(class->nodes, magazine->free[count - 1]);
        for (uint32_t at = 0; at < MIN_OF(class->chunk_size, PREFETCH_BYTES); at += CACHE_LINE)
            prefetch_for_write(next + at);
    }
    spinlock_unlock(&magazine->lock);
    if (node)
        unpoison(nodes_chunk(class->nodes, node), class->chunk_size);
    return node;
}

void magazine_put(struct magazine *magazine, struct slabs *slabs, struct slab_class *class,
                  const node_id *nodes, size_t count)
{
    size_t capacity = load_relaxed(&class->batch);
    spinlock_lock(&magazine->lock);
    size_t held = load_relaxed(&magazine->free_count);
    for (size_t at = 0; at < count; at++) {
        if (held >= capacity) {
            size_t kept = capacity / 2;
            slab_return_chunks(slabs, class, magazine->free + kept, held - kept);
            held = kept;
        }
        poison(nodes_chunk(class->nodes, nodes[at]), class->chunk_size);
        magazine->free[held++] = nodes[at];
    }
    store_relaxed(&magazine->free_count, held);
    spinlock_unlock(&magazine->lock);
}

static void commit_pending(struct magazine *magazine, const struct slab_class *class)
{
    class->policy->type->commit(class->policy, magazine->pending,
                                load_relaxed(&magazine->pending_count));
    store_relaxed(&magazine->pending_count, 0);
}

void magazine_commit_later(struct magazine *magazine, struct slab_class *class, node_id node)
{
    spinlock_lock(&magazine->lock);
    size_t count = load_relaxed(&magazine->pending_count);
    assert(count < MAGAZINE_SIZE);
    magazine->pending[count++] = node;
    store_relaxed(&magazine->pending_count, count);
    if (count >= load_relaxed(&class->batch))
        commit_pending(magazine, class);
    spinlock_unlock(&magazine->lock);
}

bool magazine_empty(struct magazine *magazine, struct slabs *slabs, struct slab_class *class)
{
    spinlock_lock(&magazine->lock);
    size_t free_count = load_relaxed(&magazine->free_count);
    size_t pending_count = load_relaxed(&magazine->pending_count);
    if (free_count)
        slab_return_chunks(slabs, class, magazine->free, free_count);
    store_relaxed(&magazine->free_count, 0);
    if (pending_count)
        commit_pending(magazine, class);
    spinlock_unlock(&magazine->lock);
    return free_count || pending_count;
}
