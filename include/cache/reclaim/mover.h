/* Takes pages away from classes. The class's policy picks a page's worth of victims, wherever they
 * lie, and the items that are left on one page move into their chunks. So an item is never evicted
 * just because it lies on the page that goes. */
#pragma once

#include "base/wakeup.h"
#include "cache/reclaim/crawler.h"
#include "cache/reclaim/division.h"
#include "cache/reclaim/evictor.h"

/* The owner sets the first four members; the rest starts at zero. */
struct mover {
    struct division *division;
    struct crawler *crawler;
    const struct evictor *evictor;
    struct wakeup *upkeep; /* which frees the nodes that a move leaves behind */

    _Alignas(CACHE_LINE) _Atomic uint64_t longest_move_ns;
    /* After a failure, a class is left alone until these ticks. */
    struct {
        _Atomic uint64_t compact_again_at;
        _Atomic uint64_t hurry_again_at;
    } classes[CACHE_CLASSES_MAX];
};

/* Each of these tries to free one page of a class other than `taker`, which may be NULL. The caller
 * holds no shard's lock. */

/* Moves items into the free chunks of their class, and evicts nothing. */
bool mover_compact(struct mover *mover, struct session *session, const struct slab_class *taker);
/* Evicts a page's worth from the class that the division picks, or failing that from the next. With
 * `insist`, it also takes items that were just stored, and memory that a class should keep. */
bool mover_take_page(struct mover *mover, struct session *session, const struct slab_class *taker,
                     bool insist);
/* The same for a worker whose class could evict an item of its own instead. The worker's other
 * clients wait meanwhile, so it tries one class only, for a bounded number of the policy's steps.
 */
bool mover_take_in_hurry(struct mover *mover, struct session *session,
                         const struct slab_class *taker);
