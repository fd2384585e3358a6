/* Takes pages away from classes. What must go to make room for a page's items is the policy's
 * choice, so a hot item does not die of the page that it happened to be on. */
#pragma once

#include "base/wakeup.h"
#include "cache/reclaim/ages.h"
#include "cache/reclaim/crawler.h"
#include "cache/reclaim/evictor.h"

/* The owner sets the first four members; the rest starts at zero. */
struct mover {
    struct ages *ages;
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
/* Evicts a page's worth from the class that needs it least. With `insist`, even new items go. */
bool mover_take_coldest(struct mover *mover, struct session *session,
                        const struct slab_class *taker, bool insist);
/* The same for a taker that can do without the page: it gives up before it holds up other requests.
 */
bool mover_take_in_hurry(struct mover *mover, struct session *session,
                         const struct slab_class *taker);
