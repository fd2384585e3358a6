/* A FIFO that many threads can use without meeting at one head and one tail.
 *
 * It starts as one queue, and is then exact. Once it is long, multiqueue_maintain() splits it into
 * as many as one queue for each thread. A thread pushes to its own, and pops from whichever has old
 * nodes, its own first. Nodes then leave in the order of their pushes to within about a sixteenth
 * of the length, however the work is shared among the threads. multiqueue.c explains how.
 *
 * No call waits for another thread. What queue.h says about nodes holds here too. */
#pragma once

#include "base/budget.h"
#include "policy/queue.h"

enum {
    MULTIQUEUE_QUEUES_MAX = 64,
    MULTIQUEUE_NODES_PER_QUEUE = 2048, /* it has at most one queue for so many nodes */
};

struct multiqueue {
    struct queue first;
    _Alignas(CACHE_LINE) struct multiqueue_split *_Atomic split; /* NULL while there is one queue */
    struct budget *budget;
    unsigned queues_max, serial;
};

/* `serial` and `hints` are as in queue_init(). */
void multiqueue_init(struct multiqueue *multi, struct queue_node *nodes, unsigned serial,
                     bool hints, unsigned threads, struct budget *budget);
void multiqueue_destroy(struct multiqueue *multi);

/* Fits the number of queues to the length. One thread at a time. Without memory it does nothing. */
void multiqueue_maintain(struct multiqueue *multi);

void multiqueue_push(struct multiqueue *multi, const node_id *ids, size_t count);

/* As queue_pop_until(). It returns 0 only if it found each queue empty, one after the other. */
size_t multiqueue_pop_until(struct multiqueue *multi, node_id *ids, size_t most, uint16_t mark,
                            size_t wanted);

/* Pops up to `most` nodes and lets `filter` move those that are to stay to the front, and return
 * their number. They go back to the queue that they came from, so a thread that goes through all
 * nodes this way does not gather them in its own. Returns how many it popped. */
size_t multiqueue_filter(struct multiqueue *multi, node_id *ids, size_t most,
                         size_t (*filter)(void *context, node_id *ids, size_t count),
                         void *context);

/* As queue_length() while there is one queue, and otherwise to within about a sixteenth. */
size_t multiqueue_length(const struct multiqueue *multi);

/* How many queues take pushes. */
unsigned multiqueue_width(const struct multiqueue *multi);

/* What is charged to the budget. */
size_t multiqueue_bytes(const struct multiqueue *multi);
