/* Popping from the queues in plain rotation would keep the order only if all threads pushed equally
 * fast. The queue of a thread that seldom pushes would be empty most of the time, and its nodes
 * would be evicted as soon as they came.
 *
 * So the nodes are divided into *generations*. When one queue has been pushed a sixteenth of its
 * length, its thread ends the generation by noting where every queue's back is. Pops take only the
 * nodes of the oldest generation, which are *due*, and go on to the next when no queue has any:
 *
 *                 due      later generations    the open one
 *     queue 0    a b c   |   d e f   |   g h i   |   j
 *     queue 1    k       |           |   l       |
 *     queue 2            |   m n     |   o p     |   q r
 *
 * Threads that work equally fast use up their own due nodes at about the same time, and so seldom
 * touch each other's queues. The words that all threads share are written in steps of a sixteenth
 * of a queue.
 *
 * None of this decides who owns a node: each queue does that alone. A stale position or length
 * makes a batch leave a little early or late, so all of them are relaxed. The lock is only ever
 * tried. While its holder sleeps, the open generation grows, and pops take from the longest queue.
 */
#include "policy/multiqueue.h"

#include <stdlib.h>
#include <string.h>

#include "base/spinlock.h"
#include "policy/thread.h"

enum {
    GENERATIONS = 16,     /* how many end while a node goes from back to front */
    GENERATIONS_MAX = 32, /* a multiqueue that grows ends more, and then merges some */
    GENERATION_NODES_MIN = 32,
    REPORT_DIVISOR = 16, /* a queue reports its length when that has changed by this part */
};

struct member {
    struct queue queue; /* but for member 0, whose queue is multiqueue.first */
    _Alignas(CACHE_LINE) _Atomic size_t reported; /* its part of multiqueue_split.length */
};

struct generation {
    size_t nodes;
    uint32_t ends[MULTIQUEUE_QUEUES_MAX]; /* a position in each queue */
};

struct multiqueue_split {
    _Atomic unsigned width;     /* the first so many queues take pushes */
    _Atomic unsigned used;      /* the greatest width so far: these may hold nodes */
    _Atomic size_t mean_length; /* of those that take pushes */
    _Alignas(CACHE_LINE) _Atomic uint32_t due_ends[MULTIQUEUE_QUEUES_MAX];
    _Atomic uint32_t open_starts[MULTIQUEUE_QUEUES_MAX];
    _Alignas(CACHE_LINE) _Atomic int64_t length;

    _Alignas(CACHE_LINE) struct spinlock lock; /* for the next two, and to write the two arrays */
    unsigned generation_count;
    struct generation generations[GENERATIONS_MAX]; /* between due and open, oldest first */

    struct member members[];
};

/* Acquire: pairs with the release in multiqueue_split(), which has set up the queues. */
static struct multiqueue_split *split_of(const struct multiqueue *multi)
{
    return atomic_load_explicit(&multi->split, memory_order_acquire);
}

static struct queue *queue_at(struct multiqueue *multi, struct multiqueue_split *split, unsigned at)
{
    return at == 0 ? &multi->first : &split->members[at].queue;
}

static unsigned own_queue(const struct multiqueue_split *split)
{
    return thread_number() % load_relaxed(&split->width);
}

static size_t split_size(const struct multiqueue *multi)
{
    return sizeof(struct multiqueue_split) + multi->queues_max * sizeof(struct member);
}

void multiqueue_init(struct multiqueue *multi, struct queue_node *nodes, unsigned serial,
                     bool hints, unsigned threads, struct budget *budget)
{
    multi->serial = serial * MULTIQUEUE_QUEUES_MAX;
    multi->queues_max = MIN_OF(threads, (unsigned)MULTIQUEUE_QUEUES_MAX);
    multi->budget = budget;
    atomic_init(&multi->split, NULL);
    queue_init(&multi->first, nodes, multi->serial, hints);
}

void multiqueue_destroy(struct multiqueue *multi)
{
    if (!split_of(multi))
        return;
    budget_charge(multi->budget, -(int64_t)split_size(multi));
    free(split_of(multi));
}

size_t multiqueue_bytes(const struct multiqueue *multi)
{
    return split_of(multi) ? split_size(multi) : 0;
}

unsigned multiqueue_width(const struct multiqueue *multi)
{
    const struct multiqueue_split *split = split_of(multi);
    return split ? load_relaxed(&split->width) : 1;
}

/* It is never undone, because a slow thread may still be in any of the queues. The nodes that are
 * there already are all due: they are in one queue, which keeps their order. */
static struct multiqueue_split *multiqueue_split(struct multiqueue *multi)
{
    struct multiqueue_split *split = aligned_alloc(CACHE_LINE, split_size(multi));
    if (!split)
        return NULL;
    memset(split, 0, split_size(multi));
    budget_charge(multi->budget, (int64_t)split_size(multi));
    for (unsigned at = 0; at < multi->queues_max; at++) {
        struct queue *queue = queue_at(multi, split, at);
        if (at > 0)
            queue_init(queue, multi->first.nodes, multi->serial + at, multi->first.hints);
        split->due_ends[at] = split->open_starts[at] = queue_back(queue);
    }
    size_t length = queue_length(&multi->first);
    split->members[0].reported = split->mean_length = length;
    split->length = (int64_t)length;
    split->width = split->used = 1;
    atomic_store_explicit(&multi->split, split, memory_order_release);
    return split;
}

/* The length that a queue's steps are measured by. A short queue beside long ones takes steps as
 * long as theirs, or it would write the shared words on every call. */
static size_t scale_of(const struct multiqueue_split *split, unsigned at)
{
    size_t own = load_relaxed(&split->members[at].reported);
    size_t mean = load_relaxed(&split->mean_length);
    return MAX_OF(own, mean);
}

/* Brings the shared length up to date with one queue's, if that has changed enough. The exchange
 * makes each report replace exactly one earlier one, so errors cannot add up. */
static void report_length(struct multiqueue *multi, struct multiqueue_split *split, unsigned at)
{
    _Atomic size_t *reported = &split->members[at].reported;
    size_t length = queue_length(queue_at(multi, split, at)), before = load_relaxed(reported);
    size_t change = length > before ? length - before : before - length;
    if (likely(change <= (length > 0 ? scale_of(split, at) / REPORT_DIVISOR : 0)))
        return;
    before = atomic_exchange_explicit(reported, length, memory_order_relaxed);
    atomic_fetch_add_explicit(&split->length, (int64_t)length - (int64_t)before,
                              memory_order_relaxed);
}

/* The caller's own queue counts as it is now, so that a thread sees the effect of its own calls. */
size_t multiqueue_length(const struct multiqueue *multi)
{
    const struct multiqueue_split *split = split_of(multi);
    if (!split)
        return queue_length(&multi->first);
    unsigned own = own_queue(split);
    int64_t others =
        load_relaxed(&split->length) - (int64_t)load_relaxed(&split->members[own].reported);
    return (size_t)MAX_OF(others, 0) +
           queue_length(own == 0 ? &multi->first : &split->members[own].queue);
}

/* Every thread reads what this sets, so it is written only when it is far out. That also keeps a
 * length near a threshold from sending the threads from queue to queue. */
void multiqueue_maintain(struct multiqueue *multi)
{
    struct multiqueue_split *split = split_of(multi);
    /* A thread that slept may have reported an old length, of a queue that nobody uses now. */
    for (unsigned at = 0; split && at < load_relaxed(&split->used); at++)
        report_length(multi, split, at);

    size_t length = multiqueue_length(multi);
    size_t fitting = MIN_OF(length / MULTIQUEUE_NODES_PER_QUEUE, (size_t)multi->queues_max);
    unsigned width = (unsigned)MAX_OF(fitting, 1);
    if (!split && width > 1)
        split = multiqueue_split(multi);
    if (!split)
        return;

    unsigned old_width = load_relaxed(&split->width);
    if (width > load_relaxed(&split->used))
        store_relaxed(&split->used, width);
    if (width > old_width || width * 3 < old_width * 2)
        store_relaxed(&split->width, width);
    size_t mean = length / load_relaxed(&split->width), old = load_relaxed(&split->mean_length);
    if (mean * 8 > old * 9 || mean * 8 < old * 7)
        store_relaxed(&split->mean_length, mean);
}

static void drop_generation(struct multiqueue_split *split, unsigned at)
{
    split->generation_count--;
    memmove(&split->generations[at], &split->generations[at + 1],
            (split->generation_count - at) * sizeof *split->generations);
}

/* Joins the two neighbours that together are the smallest, which is at most a sixteenth of all. */
static void merge_generations(struct multiqueue_split *split)
{
    struct generation *all = split->generations;
    unsigned best = 0;
    for (unsigned at = 1; at + 1 < split->generation_count; at++)
        if (all[at].nodes + all[at + 1].nodes < all[best].nodes + all[best + 1].nodes)
            best = at;
    all[best + 1].nodes += all[best].nodes;
    drop_generation(split, best);
}

static void end_generation(struct multiqueue *multi, struct multiqueue_split *split)
{
    assert(spinlock_is_held(&split->lock));
    if (split->generation_count == GENERATIONS_MAX)
        merge_generations(split);
    struct generation *ended = &split->generations[split->generation_count++];
    ended->nodes = 0;
    for (unsigned at = 0; at < multi->queues_max; at++) {
        ended->ends[at] = queue_back(queue_at(multi, split, at));
        ended->nodes += ended->ends[at] - load_relaxed(&split->open_starts[at]);
        store_relaxed(&split->open_starts[at], ended->ends[at]);
    }
}

/* How far one position is after another, or 0 if it is not. */
static size_t distance(uint32_t from, uint32_t to)
{
    int32_t difference = (int32_t)(to - from);
    return (size_t)MAX_OF(difference, 0);
}

static bool generation_is_full(struct multiqueue *multi, struct multiqueue_split *split,
                               unsigned at)
{
    uint32_t start = load_relaxed(&split->open_starts[at]);
    return distance(start, queue_back(queue_at(multi, split, at))) >=
           scale_of(split, at) / GENERATIONS + GENERATION_NODES_MIN;
}

static void push_to(struct multiqueue *multi, struct multiqueue_split *split, unsigned at,
                    const node_id *ids, size_t count)
{
    if (count == 0)
        return;
    if (unlikely(generation_is_full(multi, split, at)) && spinlock_try(&split->lock)) {
        if (generation_is_full(multi, split, at))
            end_generation(multi, split);
        spinlock_unlock(&split->lock);
    }
    queue_push(queue_at(multi, split, at), ids, count);
    report_length(multi, split, at);
}

void multiqueue_push(struct multiqueue *multi, const node_id *ids, size_t count)
{
    struct multiqueue_split *split = split_of(multi);
    if (split)
        push_to(multi, split, own_queue(split), ids, count);
    else
        queue_push(&multi->first, ids, count);
}

static size_t due_nodes(struct multiqueue *multi, struct multiqueue_split *split, unsigned at)
{
    return distance(queue_front(queue_at(multi, split, at)), load_relaxed(&split->due_ends[at]));
}

static bool any_is_due(struct multiqueue *multi, struct multiqueue_split *split)
{
    for (unsigned at = 0; at < multi->queues_max; at++)
        if (due_nodes(multi, split, at) > 0)
            return true;
    return false;
}

/* Makes the oldest generation that has nodes due, unless another thread just has. */
static void advance(struct multiqueue *multi, struct multiqueue_split *split)
{
    if (!spinlock_try(&split->lock))
        return;
    for (bool was_open = false; !was_open && !any_is_due(multi, split);) {
        was_open = split->generation_count == 0;
        if (was_open)
            end_generation(multi, split);
        for (unsigned at = 0; at < multi->queues_max; at++)
            store_relaxed(&split->due_ends[at], split->generations[0].ends[at]);
        drop_generation(split, 0);
    }
    spinlock_unlock(&split->lock);
}

struct pop {
    node_id *ids;
    size_t most, wanted;
    uint16_t mark;
    unsigned from; /* the queue that gave the nodes */
};

/* Tries each queue once, in rotation from `start`. */
static size_t pop_in_rotation(struct multiqueue *multi, struct multiqueue_split *split,
                              struct pop *pop, unsigned start, bool only_due)
{
    unsigned queues = only_due ? load_relaxed(&split->used) : multi->queues_max;
    for (unsigned tried = 0, at = start; tried < queues; tried++) {
        size_t allowed = only_due ? due_nodes(multi, split, at) : SIZE_MAX;
        size_t count = allowed ? queue_pop_until(queue_at(multi, split, at), pop->ids,
                                                 MIN_OF(pop->most, allowed), pop->mark, pop->wanted)
                               : 0;
        if (count > 0) {
            report_length(multi, split, at);
            pop->from = at;
            return count;
        }
        at = at + 1 < queues ? at + 1 : 0;
    }
    return 0;
}

static unsigned longest_queue(const struct multiqueue_split *split)
{
    unsigned longest = 0;
    for (unsigned at = 1; at < load_relaxed(&split->used); at++)
        if (load_relaxed(&split->members[at].reported) >
            load_relaxed(&split->members[longest].reported))
            longest = at;
    return longest;
}

static size_t pop_oldest(struct multiqueue *multi, struct pop *pop)
{
    size_t count = 0;
    if (!split_of(multi))
        count = queue_pop_until(&multi->first, pop->ids, pop->most, pop->mark, pop->wanted);
    /* If the first queue was empty, that may be because a split has come between. */
    struct multiqueue_split *split = count ? NULL : split_of(multi);
    if (!split)
        return count;

    unsigned own = own_queue(split);
    count = pop_in_rotation(multi, split, pop, own, true);
    if (likely(count > 0))
        return count;
    advance(multi, split);
    count = pop_in_rotation(multi, split, pop, own, true);
    return count ? count : pop_in_rotation(multi, split, pop, longest_queue(split), false);
}

size_t multiqueue_pop_until(struct multiqueue *multi, node_id *ids, size_t most, uint16_t mark,
                            size_t wanted)
{
    return pop_oldest(multi, &(struct pop){ids, most, wanted, mark, 0});
}

size_t multiqueue_filter(struct multiqueue *multi, node_id *ids, size_t most,
                         size_t (*filter)(void *context, node_id *ids, size_t count), void *context)
{
    struct pop pop = {.ids = ids, .most = most, .wanted = SIZE_MAX};
    size_t count = pop_oldest(multi, &pop), kept = filter(context, ids, count);
    struct multiqueue_split *split = split_of(multi);
    if (split)
        push_to(multi, split, pop.from, ids, kept);
    else
        queue_push(&multi->first, ids, kept);
    return count;
}
