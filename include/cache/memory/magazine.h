/* One session's private stock in one class: free chunks, and new nodes that the policy has yet to
 * be told of. It lets a worker take the class's lock, and write the policy's shared lines, once for
 * a batch of stores. Other threads take a magazine's lock only to empty it. */
#pragma once

#include "cache/memory/slab.h"

enum {
    MAGAZINE_SIZE = SLAB_BATCH_MAX
};

struct magazine {
    struct spinlock lock;
    _Atomic uint16_t free_count;
    _Atomic uint16_t pending_count;
    node_id free[MAGAZINE_SIZE];
    node_id pending[MAGAZINE_SIZE]; /* inserted into the policy, not yet committed */
};

/* Returns NODE_NONE if neither the magazine nor the class has a free chunk. */
node_id magazine_take(struct magazine *magazine, struct slabs *slabs, struct slab_class *class);
void magazine_put(struct magazine *magazine, struct slabs *slabs, struct slab_class *class,
                  const node_id *nodes, size_t count);
/* Call it under the lock of the item's shard, so that it comes before the item's removal. */
void magazine_commit_later(struct magazine *magazine, struct slab_class *class, node_id node);
/* Returns the free chunks and commits the pending nodes; false if it had neither. */
bool magazine_empty(struct magazine *magazine, struct slabs *slabs, struct slab_class *class);
