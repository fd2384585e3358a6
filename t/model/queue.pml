/* A model of src/policy/queue.c, with one step for each atomic access there. Threads pop nodes and
 * push them back, so that every node is reused. An abstract FIFO changes at each compare-and-swap
 * that appends or pops, and the real queue must agree with it. Every run must also end, even if any
 * thread stops for good: the queue is lock-free.
 *
 * Each WITHOUT_ macro takes out one guard, and t/model/run requires that the model then fails.
 *
 * A node's link has a tag, its position, only while it is END. The dummy's always has one.
 *
 * Left out: weak memory, positions that wrap, a second queue on the same nodes, marks, hints. */

#ifndef THREADS
#define THREADS 2
#endif
#ifndef ROUNDS /* of pop and push, for all threads together */
#define ROUNDS 4
#endif
#ifndef NODES /* at most 5 */
#define NODES 2
#endif

#define DUMMY 1
#define END 2
#define NODE_FIRST 3
#define BATCH 2

#define link_make(id, tag) ((tag) * 8 + (id))
#define link_id(link) ((link) % 8)
#define link_tag(link) ((link) / 8)

#define same(one, other) (one == other)
#define same_id(one, other) (link_id(one) == link_id(other))
#ifdef WITHOUT_HEAD_TAG
#define same_head same_id
#else
#define same_head same
#endif
#ifdef WITHOUT_TAIL_TAG
#define same_tail same_id
#else
#define same_tail same
#endif
#ifdef WITHOUT_LINK_TAG
#define same_link same_id
#else
#define same_link same
#endif
#ifdef WITHOUT_DUMMY_SWAP
#define same_dummy(one, other) true
#else
#define same_dummy same
#endif

byte queue_head = link_make(DUMMY, 0), queue_tail = link_make(DUMMY, 0);
byte links[NODE_FIRST + NODES];

byte fifo[NODES], length; /* the abstract queue */
byte rounds, finished;

inline swap_tail(expected, desired)
{
    queue_tail = (same_tail(queue_tail, expected) -> desired : queue_tail)
}

/* `reports_empty` says that the caller will report an empty queue if the check succeeds. The
 * abstract queue must then be empty at the moment when the link is read. */
inline queue_check_tail(reports_empty)
{
    d_step {
        next = links[link_id(tail)];
        ok = same_link(next, link_make(END, link_tag(tail)));
        assert(!(ok && reports_empty) || length == 0);
        next = (ok -> 0 : link_id(next))
    }
    if
    :: ok
    :: else -> d_step { swap_tail(tail, link_make(next, link_tag(tail) + 1)); next = 0 }
    fi
}

inline queue_append(first, last, added)
{
    d_step {
        ok = same_link(links[link_id(tail)], link_make(END, link_tag(tail)));
        if
        :: ok ->
            links[link_id(tail)] = link_make(first, (link_id(tail) == DUMMY -> link_tag(tail) : 0));
            for (i : 0 .. count - 1) {
                fifo[length] = ids[i];
                length++
            }
        :: else
        fi;
        i = 0
    }
    if
    :: ok -> swap_tail(tail, link_make(last, link_tag(tail) + added))
    :: else
    fi
}

inline queue_push()
{
    if
    :: count == 2 -> links[ids[0]] = link_make(ids[1], 0)
    :: else
    fi;
    do
    ::  tail = queue_tail;
        queue_check_tail(false);
        if
        :: ok ->
            links[ids[count - 1]] = link_make(END, link_tag(tail) + count);
            queue_append(ids[0], ids[count - 1], count);
            if
            :: ok -> break
            :: else
            fi
        :: else
        fi
    od
}

inline queue_append_dummy()
{
    old = links[DUMMY];
    queue_check_tail(false);
    if
    :: ok ->
        d_step {
            ok = same_dummy(links[DUMMY], old);
            links[DUMMY] = (ok -> link_make(END, link_tag(tail) + 1) : links[DUMMY]);
            old = 0
        }
        if
        :: ok -> queue_append(DUMMY, DUMMY, 1)
        :: else
        fi
    :: else -> old = 0
    fi
}

inline clear_batch()
{
    count = 0; ids[0] = 0; ids[1] = 0
}

inline swap_head()
{
    if
    :: same_head(queue_head, head) ->
        queue_head = link_make(id, position);
        for (i : 0 .. count - 1) {
            assert(length > 0 && ids[i] == fifo[0]);
            length--;
            for (j : 1 .. length) {
                fifo[j - 1] = fifo[j]
            }
            fifo[length] = 0
        }
    :: else -> clear_batch()
    fi;
    head = 0; tail = 0; id = 0; position = 0; i = 0; j = 0
}

inline queue_pop()
{
    do
    ::  head = queue_head;
        tail = queue_tail;
        if
        :: head == tail && link_id(head) != DUMMY -> head = 0; queue_append_dummy()
        :: head == tail && link_id(head) == DUMMY ->
            queue_check_tail(true);
            if
            :: ok -> break
            :: else
            fi
        :: else ->
            d_step { id = link_id(head); position = link_tag(head) }
            do
            :: d_step {
                position != link_tag(tail) && count < most && (id >= NODE_FIRST || id == DUMMY) ->
                if
                :: id != DUMMY -> ids[count] = id; count++
                :: else
                fi;
                id = link_id(links[id]);
                position++
            }
            :: else -> break
            od;
            atomic { swap_head() }
            if
            :: count > 0 -> break
            :: else
            fi
        fi
    od
}

/* The links must spell out the abstract queue. */
inline check_at_rest()
{
    assert(length == NODES);
    id = link_id(queue_head);
    for (i : 0 .. NODES - 1) {
        id = (id == DUMMY -> link_id(links[DUMMY]) : id);
        assert(id == fifo[i]);
        id = link_id(links[id])
    }
    assert(id == END || (id == DUMMY && link_id(links[DUMMY]) == END))
}

proctype thread()
{
    byte ids[BATCH], count, most, head, tail, next, old, id, position, i, j;
    bool ok;
    do
    ::  atomic {
            rounds < ROUNDS ->
            rounds++;
            if
            :: most = 1
            :: most = BATCH
            fi
        }
        queue_pop();
        if
        :: count > 0 ->
            if
            :: links[ids[0]] = 0 /* a node outside the queue may be zeroed */
            :: links[ids[0]] = NODE_FIRST /* or hold a note that looks like an id */
            :: skip
            fi;
            queue_push()
        :: else
        fi;
        atomic { clear_batch(); most = 0; head = 0; tail = 0; ok = false }
    :: else -> break
    od;
    atomic {
        finished++;
        if
        :: finished == THREADS -> check_at_rest()
        :: else
        fi
    }
}

init
{
    byte n;
    atomic {
        for (n : 0 .. NODES - 1) {
            fifo[n] = NODE_FIRST + n;
            links[NODE_FIRST + n] = link_make(NODE_FIRST + n + 1, 0)
        }
        length = NODES;
        links[DUMMY] = link_make(NODE_FIRST, 0);
        links[NODE_FIRST + NODES - 1] = link_make(END, NODES);
        queue_tail = link_make(NODE_FIRST + NODES - 1, NODES);
        for (n : 1 .. THREADS) {
            run thread()
        }
    }
}
