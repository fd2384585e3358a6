/* The queue is a singly linked list. The head, the tail and every link are 64-bit words of a node
 * id and a tag, and each changes by one compare-and-swap (CAS). Every node that enters takes the
 * next *position*, a 32-bit count. Here a, b and c entered at positions 7, 8 and 9:
 *
 *     head {a, 7}                        tail {c, 9}
 *       a: {b, hint}  ->  b: {c, hint}  ->  c: {END, 9}
 *
 * A push links its nodes into a chain in private, appends that with a CAS on the last node's link,
 * and then moves the tail. A thread that finds the tail behind moves it on itself, so nobody waits
 * for a pusher that sleeps between the two steps. A pop walks from the head, stops short of the
 * tail, and takes all that it passed with one CAS on the head. The head thus never passes the tail,
 * and the node that the tail names is always in the queue.
 *
 * The difficulty is that nodes are reused at once, while other threads may sleep at any step with
 * old values in hand. There are no epochs or hazard pointers to delay the reuse. These are the four
 * things that could go wrong.
 *
 * 1. A pop could succeed with an old head (the ABA problem).
 *
 *       thread 1                            thread 2
 *       reads head {a, 7}, and a's link, b
 *                                           pops a and b, and pushes a
 *                                           pops c: the head is now {a, 10}
 *       CAS of the head from {a, 7} to b
 *
 * If ids alone were compared, the CAS would succeed and make b the head, although b is thread 2's.
 * It fails because a has come back at another position. For the same reason, a CAS that does
 * succeed proves that nothing was popped during the walk, and so that the walk saw the real list.
 *
 * 2. The walk of such a doomed pop could crash, since it follows links of nodes that have been
 * zeroed or pushed elsewhere. But node memory stays mapped, and the id half of a link only ever
 * holds a node's id, STUB, END or NODE_NONE. The walk writes to no node, and ends at the last two
 * of those or after `most` nodes.
 *
 * 3. A push could append to a node that has left, and so lose its chain. Say that it has read the
 * tail {c, 9}, and sleeps while c is popped and pushed again. Its CAS expects to find {END, 9} in
 * c's link. That was replaced before c could leave, and if c is last again, it is at a later
 * position, as in {END, 12}. So the CAS fails. No link needs to remember its earlier tags, which is
 * why the owner of a popped node may zero it.
 *
 * 4. The only node could never be popped, since a pop must leave the head a successor to name.
 * Michael and Scott keep the popped node in the queue as a dummy and copy the data out of its
 * successor. We cannot, because the node is what the caller wants. Instead a pop first appends the
 * *stub*, a link inside struct queue, and later pops skip it. An empty queue holds the stub alone.
 * queue_append_stub() explains how threads share it.
 *
 * The arguments in 1 and 3 assume that a position does not come twice. They would fail if a thread
 * slept through an exact multiple of 2^32 pushes, or if another queue had the same node last at the
 * same position; so each queue starts far from the others.
 *
 * t/model/queue.pml checks every interleaving of a few threads and nodes, and fails if any of the
 * tags is taken out. t/stress/queue.c runs this code with yields between its steps. */
#include "policy/queue.h"

#include <assert.h>
#include <stdbool.h>

#include "base/prefetch.h"
#include "base/race.h"

enum {
    STUB = 1,
    /* END differs from NODE_NONE, so that a push never takes a zeroed link for the last one. */
    END = 2,
    /* Walking a list takes one cache miss after another. Only the last link is ever compared, so
     * the others need no tag. They name the node this far ahead instead, which a pop prefetches. */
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

/* Acquire: pairs with link_cas(), so the links that were written before this value are visible. */
static uint64_t link_read(const _Atomic uint64_t *link)
{
    race_point();
    return atomic_load_explicit(link, memory_order_acquire);
}

/* Release makes a pushed chain visible to whoever reads the link or the tail that names it. On the
 * head, acquire and release also order one pop's reads of links before the writes of whichever
 * thread pops those nodes later and reuses them. */
static bool link_cas(_Atomic uint64_t *link, uint64_t expected, uint64_t desired)
{
    race_point();
    return atomic_compare_exchange_strong_explicit(link, &expected, desired, memory_order_acq_rel,
                                                   memory_order_relaxed);
}

void queue_init(struct queue *queue, struct queue_node *nodes, unsigned serial)
{
    /* Multiples of 2^32 over the golden ratio stay far apart, however many queues there are. */
    uint32_t position = serial * 0x9e3779b9U;
    queue->nodes = nodes;
    atomic_init(&queue->head, link_make(STUB, position));
    atomic_init(&queue->tail, link_make(STUB, position));
    atomic_init(&queue->stub_link, link_make(END, position));
}

/* Returns whether `tail`, a value that the caller has read, names the last node. If not, moves the
 * tail on by one node for the pusher that has yet to.
 *
 * The node may have left the queue since, and then its link means nothing. That cannot misdirect
 * the tail: a node leaves only after the tail has passed it, so the CAS fails. */
static bool queue_check_tail(struct queue *queue, uint64_t tail)
{
    uint64_t next = link_read(link_of(queue, link_id(tail)));
    if (likely(next == link_make(END, link_tag(tail))))
        return true;
    link_cas(&queue->tail, tail, link_make(link_id(next), link_tag(tail) + 1));
    return false;
}

/* Appends a chain to the node that `tail` names. Returns false if that is no longer the last.
 *
 * The stub's link keeps its position as its tag, in place of a hint, because queue_append_stub()
 * relies on its never having the same value twice. */
static bool queue_append(struct queue *queue, uint64_t tail, const node_id *ids, size_t count)
{
    uint32_t position = link_tag(tail);
    uint32_t tag = link_id(tail) == STUB ? position : ids[MIN_OF(HINT_DISTANCE, count) - 1];
    if (!link_cas(link_of(queue, link_id(tail)), link_make(END, position), link_make(ids[0], tag)))
        return false;
    /* This fails only if another thread has begun to move the tail along the chain for us. */
    link_cas(&queue->tail, tail, link_make(ids[count - 1], position + (uint32_t)count));
    return true;
}

void queue_push(struct queue *queue, const node_id *ids, size_t count)
{
    if (count == 0)
        return;
    for (size_t i = 0; i < count; i++)
        assert(ids[i] >= NODE_FIRST);
    /* Relaxed, here and below: the chain is private until queue_append() releases it. */
    struct queue_node *nodes = queue->nodes;
    size_t last = count - 1;
    for (size_t i = 0; i < last; i++)
        store_relaxed(&nodes[ids[i]].link,
                      link_make(ids[i + 1], ids[MIN_OF(i + HINT_DISTANCE, last)]));

    for (;;) {
        uint64_t tail = link_read(&queue->tail);
        if (!queue_check_tail(queue, tail))
            continue;
        store_relaxed(&nodes[ids[last]].link, link_make(END, link_tag(tail) + (uint32_t)count));
        if (queue_append(queue, tail, ids, count))
            return;
    }
}

/* Tries to append the stub to the only node, which both head and tail named as `only`.
 *
 * The stub's link must first be set to {END, its new position}. No thread may reserve the stub for
 * that, or its sleep would block all pops. So several may set the link at once, and the danger is a
 * late one: by the time that it writes END, another has appended the stub and nodes have been
 * pushed behind it, which would be cut off.
 *
 * Hence the three steps. Read the link; check that the node is still the last, which shows that the
 * stub was not in the queue when the link was read; and set the link by a CAS from what was read.
 * If the stub has gained a successor since, its link has changed, and it never returns to an old
 * value because its tag only rises. So the late CAS fails. */
static void queue_append_stub(struct queue *queue, uint64_t only)
{
    uint64_t old = link_read(&queue->stub_link);
    if (queue_check_tail(queue, only) &&
        link_cas(&queue->stub_link, old, link_make(END, link_tag(only) + 1)))
        queue_append(queue, only, &(node_id){STUB}, 1);
}

size_t queue_pop_until(struct queue *queue, node_id *ids, size_t most, uint16_t mark, size_t wanted)
{
    assert(most > 0 && wanted > 0);
    struct queue_node *nodes = queue->nodes;
    for (;;) {
        /* The head is read first. Both only advance, so this tail cannot be behind this head. */
        uint64_t head = link_read(&queue->head);
        uint64_t tail = link_read(&queue->tail);
        if (head == tail) {
            if (link_id(head) != STUB)
                queue_append_stub(queue, head);
            else if (queue_check_tail(queue, tail))
                return 0;
            continue;
        }

        /* Relaxed: the acquire of the tail has made every link before it visible. If another thread
         * pops first, this walk may stray, but then its CAS fails (1 and 2 above). */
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
        /* A walk that passed nothing but the stub has removed it, and starts again. */
        if (link_cas(&queue->head, head, link_make(id, position)) && count > 0)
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
