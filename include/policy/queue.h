/* A lock-free FIFO for many producers and many consumers, after Michael and Scott (PODC 1996),
 * that threads its links through the caller's nodes. No call allocates or waits for another thread.
 *
 *     head {a, 7}                   tail {c, 9}
 *       a -> {b, hint}   b -> {c, hint}   c -> {END, 9}
 *
 * Every node that enters takes the next *position*, and positions are the tags that defeat ABA:
 * head and tail carry their node's, and so does the one link that is ever compared, the last. A
 * node's link needs no history, so it may be zeroed or go to another queue once it is popped. Its
 * memory must stay a node, though: a slow thread may still read the link and try to swap it, in
 * vain. It would succeed only after sleeping through a multiple of 2^32 pushes, or if another queue
 * (each starts at its own position) had that very node last, at that very position.
 *
 * A node can leave only when it has a successor. To pop the last one, a thread first appends the
 * stub, a link inside the queue itself, which pops then skip. */
#pragma once

#include <stddef.h>

#include "base/compiler.h"
#include "policy/node.h"

/* What a policy keeps in a node. Readers store `count` alone, so that a late one cannot undo a
 * change of `state`; `both` is for a change that must see the two together. */
union queue_mark {
    struct {
        _Atomic uint8_t count;
        _Atomic uint8_t state;
    };
    _Atomic uint16_t both;
};

struct queue_node {
    struct node_header header;
    union queue_mark mark;
    _Atomic uint16_t spare;
    _Atomic uint64_t link;
};

struct queue {
    _Alignas(CACHE_LINE) struct queue_node *nodes;
    _Alignas(CACHE_LINE) _Atomic uint64_t head;
    _Atomic uint64_t stub_link;
    _Alignas(CACHE_LINE) _Atomic uint64_t tail;
};

/* A node that is in no queue has room for a note in its link. The half that a slow thread would
 * follow stays empty. */
static inline void queue_set_note(struct queue_node *node, uint32_t note)
{
    store_relaxed(&node->link, (uint64_t)note << 32);
}

static inline uint32_t queue_note(const struct queue_node *node)
{
    return (uint32_t)(load_relaxed(&node->link) >> 32);
}

/* Queues that share nodes need different serial numbers. */
void queue_init(struct queue *queue, struct queue_node *nodes, unsigned serial);

/* Appends nodes that are in no queue, in order and at one instant. */
void queue_push(struct queue *queue, const node_id *ids, size_t count);

/* Takes up to `most` (at least 1) of the oldest nodes at one instant. Returns how many: 0 only if
 * the queue was empty. */
size_t queue_pop(struct queue *queue, node_id *ids, size_t most);

/* The same, but stops early after `wanted` (at least 1) nodes that bore `mark` as it passed. */
size_t queue_pop_until(struct queue *queue, node_id *ids, size_t most, uint16_t mark,
                       size_t wanted);

/* The number of nodes, leaving out a push under way, and counting the stub if nodes are before it.
 * It is 0 for an empty queue. */
size_t queue_length(const struct queue *queue);
