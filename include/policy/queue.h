/* A lock-free FIFO for many producers and many consumers, after Michael and Scott (PODC 1996), that
 * threads its links through the caller's nodes. No call allocates or waits for another thread.
 * queue.c explains why it is correct.
 *
 * A node that was popped is the caller's at once: it may be zeroed, or pushed to this queue or
 * another. But its memory must stay a node for the life of the queue, because a slow thread may
 * still read its link and try, in vain, to change it. Nodes with lower ids than one that was pushed
 * must be readable too. */
#pragma once

#include <assert.h>
#include <stdbool.h>
#include <stddef.h>

#include "base/compiler.h"
#include "policy/node.h"

/* A policy's hit count and state for a node. A hit stores `count` alone, so a hit that arrives late
 * cannot undo a change of `state`. `both` is for a compare-and-swap that must see the two together,
 * such as "evict this node if it is still held and has not been hit". */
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
    union {                     /* a policy has room for one of these */
        _Atomic uint16_t hint;  /* the queue's, if it keeps hints: half the id of a later node */
        _Atomic uint16_t epoch; /* nbq-adaptive's: when the node entered probation */
        _Atomic uint16_t bag;   /* bag-lru's: the bag that was newest at the last hit */
    };
    _Atomic uint32_t link;
};

enum {
    QUEUE_HINT_DISTANCE = 16
};

struct queue {
    _Alignas(CACHE_LINE) struct queue_node *nodes;
    bool hints;
    _Alignas(CACHE_LINE) _Atomic uint64_t head;
    _Atomic uint64_t dummy_link;
    _Alignas(CACHE_LINE) _Atomic uint64_t tail;
    _Atomic uint64_t highest; /* id that was ever pushed */
    /* The nodes that were pushed last, by position. Only hints depend on it. */
    _Alignas(CACHE_LINE) _Atomic node_id recent[QUEUE_HINT_DISTANCE];
};

/* While a node is in no queue, its owner may keep a number up to NODE_LAST in its link. A higher
 * one could be taken by a slow push for the end of the queue. */
static inline void queue_set_note(struct queue_node *node, uint32_t note)
{
    assert(note <= NODE_LAST);
    store_relaxed(&node->link, note);
}

static inline uint32_t queue_note(const struct queue_node *node)
{
    return load_relaxed(&node->link);
}

/* Queues that share nodes need different serial numbers, which set their positions apart. With
 * `hints`, the queue uses each node's `hint` to make long pops faster, and a slow push may write
 * that of a node that has left. */
void queue_init(struct queue *queue, struct queue_node *nodes, unsigned serial, bool hints);

/* Appends nodes that are in no queue, in order and at one instant. */
void queue_push(struct queue *queue, const node_id *ids, size_t count);

/* Takes up to `most` (at least 1) of the oldest nodes at one instant. Returns how many: 0 only if
 * the queue was empty. */
size_t queue_pop(struct queue *queue, node_id *ids, size_t most);

/* Like queue_pop(), but stops after `wanted` (at least 1) nodes whose mark.both was `mark`. A sweep
 * thus takes no more nodes than it needs for its victims. A mark may have changed by the time that
 * the call returns. */
size_t queue_pop_until(struct queue *queue, node_id *ids, size_t most, uint16_t mark,
                       size_t wanted);

/* The number of nodes, roughly: it counts from head to tail, so it leaves out a push that the tail
 * has not caught up with, and is one too high while the dummy is behind other nodes. It is 0 for an
 * empty queue. */
size_t queue_length(const struct queue *queue);

/* Every node that enters takes the next position, a count that wraps. These are the positions of
 * the oldest node and of the next to come, as rough as queue_length(), which is their difference.
 */
uint32_t queue_front(const struct queue *queue);
uint32_t queue_back(const struct queue *queue);
