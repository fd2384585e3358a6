/* The queue is a singly linked list. Every node that enters takes the next *position*, a 32-bit
 * count. The head and the tail are 64-bit words of a node's id and its position. A node's link has
 * 32 bits: the id of the next node or, in the last node, one of the values above NODE_LAST, which
 * holds the low 28 bits of its own position. Each word changes by one compare-and-swap (CAS). Here
 * a, b and c entered at positions 7, 8 and 9:
 *
 *     head {a, 7}            tail {c, 9}
 *       a: b   ->   b: c   ->   c: END(9)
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
 * zeroed, pushed elsewhere or given a note. But node memory stays mapped, and the walk follows no
 * id above the highest that was pushed. It writes to no node, and ends after `most` of them.
 *
 * 3. A push could append to a node that has left, and so lose its chain. Say that it has read the
 * tail {c, 9}, and sleeps while c is popped and pushed again. Its CAS expects to find END(9) in c's
 * link. That was replaced before c could leave, and if c is last again, it is at a later position,
 * as in END(12). So the CAS fails. No link needs to remember its earlier values, which is why the
 * owner of a popped node may zero it.
 *
 * 4. The only node could never be popped, since a pop must leave the head a successor to name.
 * Michael and Scott keep the popped node in the queue as their dummy and copy the data out of its
 * successor. We cannot, because the node is what the caller wants. Instead a pop first appends a
 * fixed *dummy*, a link inside struct queue, and later pops skip it. An empty queue holds the dummy
 * alone. queue_append_dummy() explains how threads share it.
 *
 * The arguments in 1 and 3 assume that a position does not come twice. For 1 to fail, a thread must
 * sleep through an exact multiple of 2^32 pushed nodes, and wake when the same node is first again.
 * For 3 to fail, it must sleep between reading the tail and its CAS while c leaves, and wake just
 * when c ends another chain or queue at a position with the same low 28 bits. In one queue that
 * takes an exact multiple of 2^28 pushed nodes. The positions of different queues are unrelated, so
 * there it is a chance of one in 2^28 each time that all the rest has happened.
 *
 * t/model/queue.pml checks every interleaving of a few threads and nodes, and fails if any of the
 * positions is taken out. t/stress/queue.c runs this code with yields between its steps. */
#include "policy/queue.h"

#include "base/prefetch.h"
#include "base/race.h"

enum {
    DUMMY = 1,
    LENGTH_ERROR_MAX = 256,
    HINTS_FROM_LENGTH = 1024, /* a shorter queue stays in the processor's cache */
};

_Static_assert(sizeof(struct queue_node) == 12, "a node is paid for with every item");

/* A *place* is an id and a position. The head, the tail and the dummy's link are places. */
static uint64_t place_make(node_id id, uint32_t position)
{
    return (uint64_t)position << 32 | id;
}

static node_id place_id(uint64_t place)
{
    return (node_id)place;
}

static uint32_t place_position(uint64_t place)
{
    return (uint32_t)(place >> 32);
}

/* The link of the last node. The value after NODE_LAST has the top four bits set, and no others. */
static uint32_t link_end(uint32_t position)
{
    return (NODE_LAST + 1) | position;
}

/* Acquire: pairs with a CAS's release, so the links written before this value are visible. */
static uint64_t place_read(const _Atomic uint64_t *place)
{
    race_point();
    return atomic_load_explicit(place, memory_order_acquire);
}

/* Release makes a pushed chain visible to whoever reads the link or the tail that names it. On the
 * head, acquire and release also order one pop's reads of links before the writes of whichever
 * thread pops those nodes later and reuses them. */
static bool place_cas(_Atomic uint64_t *place, uint64_t expected, uint64_t desired)
{
    race_point();
    return atomic_compare_exchange_strong_explicit(place, &expected, desired, memory_order_acq_rel,
                                                   memory_order_relaxed);
}

/* Ordered as place_read(). */
static uint32_t link_read(const struct queue *queue, node_id id)
{
    if (unlikely(id == DUMMY))
        return place_id(place_read(&queue->dummy_link));
    race_point();
    return atomic_load_explicit(&queue->nodes[id].link, memory_order_acquire);
}

/* Gives the node at `tail` a successor, if it is still the last. Ordered as place_cas().
 *
 * The dummy's link keeps its position beside its successor, because queue_append_dummy() relies on
 * its never having the same value twice. */
static bool queue_link_successor(struct queue *queue, uint64_t tail, node_id successor)
{
    uint32_t position = place_position(tail), end = link_end(position);
    if (unlikely(place_id(tail) == DUMMY))
        return place_cas(&queue->dummy_link, place_make(end, position),
                         place_make(successor, position));
    race_point();
    return atomic_compare_exchange_strong_explicit(&queue->nodes[place_id(tail)].link, &end,
                                                   successor, memory_order_acq_rel,
                                                   memory_order_relaxed);
}

void queue_init(struct queue *queue, struct queue_node *nodes, unsigned serial, bool hints)
{
    /* Multiples of 2^32 over the golden ratio stay apart, however many queues there are. */
    uint32_t position = serial * 0x9e3779b9U;
    queue->nodes = nodes;
    queue->hints = hints;
    atomic_init(&queue->head, place_make(DUMMY, position));
    atomic_init(&queue->tail, place_make(DUMMY, position));
    atomic_init(&queue->dummy_link, place_make(link_end(position), position));
    atomic_init(&queue->highest, NODE_NONE);
    for (size_t i = 0; i < QUEUE_HINT_DISTANCE; i++)
        atomic_init(&queue->recent[i], NODE_NONE);
}

/* Returns whether `tail`, a value that the caller has read, names the last node. If not, moves the
 * tail on by one node for the pusher that has yet to.
 *
 * The node may have left the queue since, and then its link means nothing. That cannot misdirect
 * the tail: a node leaves only after the tail has passed it, so the CAS fails. */
static bool queue_check_tail(struct queue *queue, uint64_t tail)
{
    uint32_t next = link_read(queue, place_id(tail));
    if (likely(next == link_end(place_position(tail))))
        return true;
    place_cas(&queue->tail, tail, place_make(next, place_position(tail) + 1));
    return false;
}

/* Appends a chain to the node that `tail` names. Returns false if that is no longer the last. */
static bool queue_append(struct queue *queue, uint64_t tail, const node_id *ids, size_t count)
{
    if (!queue_link_successor(queue, tail, ids[0]))
        return false;
    /* This fails only if another thread has begun to move the tail along the chain for us. */
    place_cas(&queue->tail, tail,
              place_make(ids[count - 1], place_position(tail) + (uint32_t)count));
    return true;
}

/* Walking a list takes one cache miss after another, so nodes name one further on, for a pop to
 * fetch early. A node has room for half an id. The nodes at an even position and the next hold,
 * between them, the id of the node QUEUE_HINT_DISTANCE after the first.
 *
 * This writes the hints that name a chain whose first node has entered at `position`. Pushes that
 * overlap leave wrong hints, which cost time and nothing else. */
static void queue_write_hints(struct queue *queue, uint32_t position, const node_id *ids,
                              size_t count)
{
    struct queue_node *nodes = queue->nodes;
    _Atomic node_id *recent = queue->recent;
    bool is_long = position - place_position(load_relaxed(&queue->head)) >= HINTS_FROM_LENGTH;
    for (size_t i = 0; i < count; i++, position++) {
        size_t at = position % QUEUE_HINT_DISTANCE;
        if (is_long && at % 2 == 0) {
            store_relaxed(&nodes[load_relaxed(&recent[at])].hint, (uint16_t)(ids[i] >> 16));
            store_relaxed(&nodes[load_relaxed(&recent[at + 1])].hint, (uint16_t)ids[i]);
        }
        store_relaxed(&recent[at], ids[i]);
    }
}

/* Fetches the node that a hint names, and the one after it, which no hint names. Nothing waits for
 * this load, so the processor overlaps several. A wrong hint may be any number. */
static void queue_follow_hint(const struct queue_node *nodes, node_id highest, node_id hint)
{
    node_id next = load_relaxed(&nodes[MIN_OF(hint, highest)].link);
    prefetch_for_write(&nodes[MIN_OF(next, highest)].link);
}

void queue_push(struct queue *queue, const node_id *ids, size_t count)
{
    if (count == 0)
        return;
    /* Relaxed, here and below: the chain is private until queue_append() releases it. */
    struct queue_node *nodes = queue->nodes;
    size_t last = count - 1;
    node_id highest = NODE_NONE;
    for (size_t i = 0; i < count; i++) {
        assert(ids[i] >= NODE_FIRST && ids[i] <= NODE_LAST);
        highest = MAX_OF(highest, ids[i]);
        if (i < last)
            store_relaxed(&nodes[ids[i]].link, ids[i + 1]);
    }
    raise_relaxed(&queue->highest, highest);

    for (;;) {
        uint64_t tail = place_read(&queue->tail);
        if (!queue_check_tail(queue, tail))
            continue;
        store_relaxed(&nodes[ids[last]].link, link_end(place_position(tail) + (uint32_t)count));
        if (!queue_append(queue, tail, ids, count))
            continue;
        if (queue->hints)
            queue_write_hints(queue, place_position(tail) + 1, ids, count);
        return;
    }
}

/* Tries to append the dummy to the only node, which both head and tail named as `only`.
 *
 * The dummy's link must first be set to END(its new position). No thread may reserve the dummy for
 * that, or its sleep would block all pops. So several may set the link at once, and the danger is a
 * late one: by the time that it writes END, another has appended the dummy and nodes have been
 * pushed behind it, which would be cut off.
 *
 * Hence the three steps. Read the link; check that the node is still the last, which shows that the
 * dummy was not in the queue when the link was read; and set the link by a CAS from what was read.
 * If the dummy has gained a successor since, its link has changed, and it never returns to an old
 * value because its position only rises. So the late CAS fails. */
static void queue_append_dummy(struct queue *queue, uint64_t only)
{
    uint64_t old = place_read(&queue->dummy_link);
    uint32_t position = place_position(only) + 1;
    if (queue_check_tail(queue, only) &&
        place_cas(&queue->dummy_link, old, place_make(link_end(position), position)))
        queue_append(queue, only, &(node_id){DUMMY}, 1);
}

size_t queue_pop_until(struct queue *queue, node_id *ids, size_t most, uint16_t mark, size_t wanted)
{
    assert(most > 0 && wanted > 0);
    struct queue_node *nodes = queue->nodes;
    bool hints = queue->hints;
    for (;;) {
        /* The head is read first. Both only advance, so this tail cannot be behind this head. */
        uint64_t head = place_read(&queue->head);
        uint64_t tail = place_read(&queue->tail);
        if (head == tail) {
            if (place_id(head) != DUMMY)
                queue_append_dummy(queue, head);
            else if (queue_check_tail(queue, tail))
                return 0;
            continue;
        }

        /* Relaxed: the acquire of the tail has made every link before it visible, and a `highest`
         * that covers them. If another thread pops first, this walk may stray, but then its CAS
         * fails (1 and 2 above). */
        node_id id = place_id(head), highest = (node_id)load_relaxed(&queue->highest);
        node_id hint = NODE_NONE;
        uint32_t position = place_position(head);
        size_t count = 0, marked = 0;
        for (; position != place_position(tail) && count < most && marked < wanted; position++) {
            race_point();
            if (likely(id >= NODE_FIRST && id <= highest)) {
                hint = hint << 16 | load_relaxed(&nodes[id].hint);
                if (hints && position % 2)
                    queue_follow_hint(nodes, highest, hint);
                marked += load_relaxed(&nodes[id].mark.both) == mark;
                ids[count++] = id;
                id = load_relaxed(&nodes[id].link);
            } else if (id == DUMMY) {
                id = place_id(load_relaxed(&queue->dummy_link));
            } else {
                break;
            }
        }
        prefetch_for_write(&nodes[MIN_OF(id, highest)].link);
        /* A walk that passed nothing but the dummy has removed it, and starts again. */
        if (place_cas(&queue->head, head, place_make(id, position)) && count > 0)
            return count;
    }
}

size_t queue_pop(struct queue *queue, node_id *ids, size_t most)
{
    return queue_pop_until(queue, ids, most, 0, SIZE_MAX);
}

uint32_t queue_front(const struct queue *queue)
{
    uint64_t head = place_read(&queue->head);
    return place_position(head) + (place_id(head) == DUMMY);
}

uint32_t queue_back(const struct queue *queue)
{
    return place_position(place_read(&queue->tail)) + 1;
}

/* The front is read first. Both only advance, so this back cannot be before this front. But a
 * thread that slept between the two would count all that passed through meanwhile, so it starts
 * again if the front has moved far. */
size_t queue_length(const struct queue *queue)
{
    for (;;) {
        uint32_t front = queue_front(queue), back = queue_back(queue);
        if (likely(queue_front(queue) - front <= LENGTH_ERROR_MAX))
            return back - front;
    }
}
