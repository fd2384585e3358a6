/* Empties one page, by moving what is on it to other chunks of its class. Each item or piece moves
 * under the lock of its own shard, and any number of threads may each be draining a page. */
#pragma once

#include "cache/reclaim/crawler.h"

struct drain {
    struct session *session;
    struct slab_class *class;
    struct crawler *crawler; /* is told of the expiry times that reach another page */
    /* Optional. Frees up to `wanted` chunks of the class when none is left to move to; false if it
     * cannot. */
    bool (*make_room)(void *context, size_t wanted);
    void *context;
};

/* For a page from slab_begin_drain(). Returns true if all of its chunks are free now. The caller
 * holds no shard's lock. */
bool drain_page(const struct drain *drain, page_id page);
