#include "policy/queue.h"

#include <stdbool.h>

#include "base/prefetch.h"
#include "base/race.h"

enum {
    STUB = 1,
    END = 2, /* not NODE_NONE, so that a zeroed link is never the last */
    /* Walking a list is one cache miss after another. A link inside a pushed chain has no use for
     * a tag, and names the node this far ahead instead, for the walk to prefetch. */
    HINT_DISTANCE = 6,
};

_Static_assert(sizeof(struct queue_node) == 16, "four nodes share a cache line");

static uint64_t link_make(node_id id, uint32_t tag)
{
    return (uint64_t)tag << 32 | id;
}

static node_id link_id(uint64_t link)
{
    return (node_id)link;
}

static uint32_t link_tag(uint64_t link)
{
    return (uint32_t)(link >> 32);
}

static _Atomic uint64_t *link_of(struct queue *queue, node_id id)
{
    return unlikely(id == STUB) ? &queue->stub_link : &queue->nodes[id].link;
}

/* Acquire: pairs with link_swap(), so that all that came before the value is visible. */
static uint64_t link_read(const _Atomic uint64_t *link)
{
    race_point();
    return atomic_load_explicit(link, memory_order_acquire);
}

/* Release publishes a chain, to those who follow a link or the tail. On the head, acquire and
 * release also put one popper's reads of links before the next popper's reuse of those nodes. */
static bool link_swap(_Atomic uint64_t *link, uint64_t expected, uint64_t desired)
{
    race_point();
    return atomic_compare_exchange_strong_explicit(link, &expected, desired, memory_order_acq_rel,
                                                   memory_order_relaxed);
}

void queue_init(struct queue *queue, struct queue_node *nodes, unsigned serial)
{
    uint32_t position = serial * 0x9e3779b9U; /* the golden ratio keeps any number of them apart */
    queue->nodes = nodes;
    atomic_init(&queue->head, link_make(STUB, position));
    atomic_init(&queue->tail, link_make(STUB, position));
    atomic_init(&queue->stub_link, link_make(END, position));
}

/* Returns whether `tail` named the last node. If not, moves the tail on for a pusher that has yet
 * to. A link read from a node that has left is never used, because the tail has moved by then. */
static bool queue_ends_at(struct queue *queue, uint64_t tail)
{
    uint64_t next = link_read(link_of(queue, link_id(tail)));
    if (likely(next == link_make(END, link_tag(tail))))
        return true;
    link_swap(&queue->tail, tail, link_make(link_id(next), link_tag(tail) + 1));
    return false;
}

/* Hangs a chain behind the node that `tail` names, if that is still the last. The stub's link
 * keeps its position for a tag, so that no value of it comes twice: see queue_append_stub(). */
static bool queue_append(struct queue *queue, uint64_t tail, const node_id *ids, size_t count)
{
    uint32_t position = link_tag(tail);
    uint32_t tag = link_id(tail) == STUB ? position : ids[MIN_OF(HINT_DISTANCE, count) - 1];
    if (!link_swap(link_of(queue, link_id(tail)), link_make(END, position), link_make(ids[0], tag)))
        return false;
    link_swap(&queue->tail, tail, link_make(ids[count - 1], position + (uint32_t)count));
    return true;
}

void queue_push(struct queue *queue, const node_id *ids, size_t count)
{
    if (count == 0)
        return;
    /* Relaxed, here and below: the chain is private until queue_append() releases it. */
    struct queue_node *nodes = queue->nodes;
    size_t last = count - 1;
    for (size_t i = 0; i < last; i++)
        store_relaxed(&nodes[ids[i]].link,
                      link_make(ids[i + 1], ids[MIN_OF(i + HINT_DISTANCE, last)]));

    for (;;) {
        uint64_t tail = link_read(&queue->tail);
        if (!queue_ends_at(queue, tail))
            continue;
        store_relaxed(&nodes[ids[last]].link, link_make(END, link_tag(tail) + (uint32_t)count));
        if (queue_append(queue, tail, ids, count))
            return;
    }
}

/* Tries to give a successor to the only node, which both head and tail named as `only`.
 *
 * Nobody owns the stub, or a sleeping owner would block the rest. Any number of threads may prepare
 * its link, by a swap: if the node is still the last after the old link was read, the stub was not
 * in the queue then, and if it has entered since, its link has changed for good. */
static void queue_append_stub(struct queue *queue, uint64_t only)
{
    uint64_t old = link_read(&queue->stub_link);
    if (queue_ends_at(queue, only) &&
        link_swap(&queue->stub_link, old, link_make(END, link_tag(only) + 1)))
        queue_append(queue, only, &(node_id){STUB}, 1);
}

size_t queue_pop_until(struct queue *queue, node_id *ids, size_t most, uint16_t mark, size_t wanted)
{
    struct queue_node *nodes = queue->nodes;
    for (;;) {
        /* In this order, so that the tail is not behind the head. The head never passes it. */
        uint64_t head = link_read(&queue->head);
        uint64_t tail = link_read(&queue->tail);
        if (head == tail) {
            if (link_id(head) != STUB)
                queue_append_stub(queue, head);
            else if (queue_ends_at(queue, tail))
                return 0;
            continue;
        }

        /* Relaxed: the tail's acquire covers every link before it. If another thread pops first,
         * the walk may stray through any nodes, but then the swap fails. */
        node_id id = link_id(head);
        uint32_t position = link_tag(head);
        size_t count = 0, marked = 0;
        for (; position != link_tag(tail) && count < most && marked < wanted; position++) {
            race_point();
            if (likely(id >= NODE_FIRST)) {
                uint64_t link = load_relaxed(&nodes[id].link);
                prefetch_for_write(&nodes[link_tag(link)]);
                marked += load_relaxed(&nodes[id].mark.both) == mark;
                ids[count++] = id;
                id = link_id(link);
            } else if (id == STUB) {
                id = link_id(load_relaxed(&queue->stub_link));
            } else {
                break;
            }
        }
        prefetch_for_write(&nodes[id]);
        if (link_swap(&queue->head, head, link_make(id, position)) && count > 0)
            return count;
    }
}

size_t queue_pop(struct queue *queue, node_id *ids, size_t most)
{
    return queue_pop_until(queue, ids, most, 0, SIZE_MAX);
}

size_t queue_length(const struct queue *queue)
{
    uint64_t head = link_read(&queue->head);
    uint64_t tail = link_read(&queue->tail);
    return (size_t)(link_tag(tail) - link_tag(head)) + (link_id(head) != STUB);
}
