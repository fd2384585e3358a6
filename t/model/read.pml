/* cache_get() and cache_read_value() of one key (src/cache/ops/get.c), against its overwrite and
 * deletion (put.c), its eviction (evictor.c) and a page move (drain.c). Meanwhile a stranger, who
 * holds no lock of this shard, fills any free chunk with another item, or with bytes that look like
 * this key. A get must return what the key held at some moment of the call, and every chunk must be
 * in exactly one place.
 *
 * Left out: weak memory, a version that wraps, large values (pin.pml), expiry, flush, the resizing of the
 * index, cache_prepare(), magazines, and the policy's queue: a node is just held or not. */

#ifndef WRITES
#define WRITES 1
#endif
#ifndef MOVES
#define MOVES 1
#endif
#ifndef EVICTIONS
#define EVICTIONS 1
#endif
#ifndef REUSES
#define REUSES 1
#endif
#ifndef CHUNKS
#define CHUNKS 2
#endif

#define NODE_NONE 0
#define MISS 0    /* values: 1 at first, and one more with each write */
#define FOREIGN 7 /* the stranger's */

/* By node, from 1. The header stands for CAS number, flags and length. */
bool has_key[CHUNKS + 1];
byte header[CHUNKS + 1], value[CHUNKS + 1];
bool is_free[CHUNKS + 1], held[CHUNKS + 1];

bool locked;
byte version;
byte slot; /* of the index */

byte current;  /* what the key holds in the abstract */
byte possible; /* a bit for each value that it has held during the get; 0 outside it */

inline lock()
{
    atomic { !locked -> locked = true }
}

/* shard_write_begin() and shard_write_end(). */
inline bump(guarded)
{
    version = version + guarded
}

/* A write's last store, with which it takes effect. */
inline commit(place, content, now)
{
    d_step { place = content; current = now; possible = (possible -> possible | 1 << current : 0) }
}

#ifdef WITHOUT_VERSION_ON_OVERWRITE
#define ON_OVERWRITE 0
#else
#define ON_OVERWRITE 1
#endif
#ifdef WITHOUT_VERSION_ON_EVICTION
#define ON_EVICTION 0
#else
#define ON_EVICTION 1
#endif
#ifdef WITHOUT_VERSION_ON_MOVE
#define ON_MOVE 0
#else
#define ON_MOVE 1
#endif
#ifdef WITHOUT_CHECK_OF_HIT
#define hit_holds true
#else
#define hit_holds (version == seen)
#endif
#ifdef WITHOUT_CHECK_OF_MISS
#define miss_holds true
#else
#define miss_holds (version == seen)
#endif

/* Gives NODE_NONE if no chunk is free. */
inline take_chunk(chunk)
{
    atomic {
        if
        :: is_free[1] -> chunk = 1
        :: is_free[2] -> chunk = 2
#if CHUNKS > 2
        :: is_free[3] -> chunk = 3
#endif
        :: else -> chunk = NODE_NONE
        fi;
        is_free[chunk] = false
    }
}

inline free_chunk(chunk)
{
    d_step {
        assert(!is_free[chunk] && !held[chunk] && slot != chunk);
        is_free[chunk] = true;
        chunk = NODE_NONE
    }
}

/* The policy's remove(), which races with its evict(). */
inline claim(chunk)
{
#ifdef WITHOUT_CLAIM
    d_step { owned = true; held[chunk] = false }
#else
    d_step { owned = held[chunk]; held[chunk] = false }
#endif
}

inline index_set(guarded, chunk, now)
{
    bump(guarded);
    commit(slot, chunk, now);
    bump(guarded)
}

inline release(chunk)
{
    claim(chunk);
    if
    :: owned -> free_chunk(chunk)
    :: else -> chunk = NODE_NONE
    fi
}

inline forget_get()
{
    possible = 0; seen = 0; node = 0; got_header = 0; got_value = 0
}

inline answer()
{
    assert(got_header == got_value && possible & 1 << got_value);
    forget_get()
}

/* One attempt. The next is the same as a get that begins then, and the last takes the lock. */
proctype reader()
{
    byte seen, node, got_header, got_value;
    d_step { possible = 1 << current; seen = version }
    if
    :: seen % 2 -> goto get_locked
    :: else -> node = slot
    fi;
    if
    :: node != NODE_NONE ->
        got_header = header[node];
        if
        :: has_key[node] ->
            got_value = value[node];
            if
            :: atomic { hit_holds -> answer() }; goto done
            :: else -> goto get_locked
            fi
        :: else -> got_header = MISS
        fi
    :: else
    fi;
    if
    :: atomic { miss_holds -> answer() }; goto done
    :: else
    fi;
get_locked:
    atomic {
        forget_get();
        !locked;
        possible = 1 << current;
        got_header = (slot != NODE_NONE && has_key[slot] -> header[slot] : MISS);
        got_value = (slot != NODE_NONE && has_key[slot] -> value[slot] : MISS);
        answer()
    }
done:
    skip
}

proctype writer()
{
    byte next, old, node;
    bool owned;
    for (next : 2 .. WRITES + 1) {
        lock();
        old = slot;
        if
        :: old != NODE_NONE && held[old] -> /* renew(): in place */
            bump(ON_OVERWRITE);
            header[old] = next;
            commit(value[old], next, next);
            bump(ON_OVERWRITE)
        :: old != NODE_NONE -> /* delete */
            index_set(1, NODE_NONE, MISS);
            release(old)
        :: take_chunk(node); /* a new item, a change of class, or renew() has failed */
            if
            :: node != NODE_NONE ->
                has_key[node] = true;
                header[node] = next;
                value[node] = next;
                index_set(1, node, next);
                if
                :: old != NODE_NONE -> release(old)
                :: else
                fi;
                held[node] = true
            :: else
            fi
        fi;
        d_step { locked = false; old = NODE_NONE; node = NODE_NONE; owned = false }
    }
}

proctype evictor()
{
    byte round, victim;
    for (round : 1 .. EVICTIONS) {
        atomic {
            select (victim : 1 .. CHUNKS);
            victim = (held[victim] -> victim : NODE_NONE);
            held[victim] = false
        }
        if
        :: victim != NODE_NONE ->
            assert(has_key[victim]); /* so the guess of its shard is right */
            lock();
            if
            :: slot == victim -> index_set(ON_EVICTION, NODE_NONE, MISS)
            :: else
            fi;
            locked = false;
            free_chunk(victim)
        :: else
        fi
    }
}

proctype mover()
{
    byte round, from, to;
    bool owned;
    for (round : 1 .. MOVES) {
        lock();
        from = slot;
        if
        :: from != NODE_NONE -> take_chunk(to)
        :: else
        fi;
        if
        :: to != NODE_NONE ->
            claim(from);
            if
            :: owned ->
                d_step { has_key[to] = has_key[from]; header[to] = header[from] }
                value[to] = value[from];
                index_set(ON_MOVE, to, current);
                held[to] = true;
                free_chunk(from)
            :: else -> free_chunk(to)
            fi
        :: else
        fi;
        d_step { locked = false; from = NODE_NONE; to = NODE_NONE; owned = false }
    }
}

proctype stranger()
{
    byte round, node;
    for (round : 1 .. REUSES) {
        take_chunk(node);
        if
        :: node != NODE_NONE ->
            header[node] = FOREIGN;
            atomic {
                if
                :: has_key[node] = false
                :: has_key[node] = true /* another class has the page, and a value lies here */
                fi;
                value[node] = FOREIGN
            }
            free_chunk(node)
        :: else
        fi
    }
}

init
{
    byte node;
    atomic {
        for (node : 2 .. CHUNKS) {
            is_free[node] = true
        }
        slot = 1; held[1] = true; has_key[1] = true; header[1] = 1; value[1] = 1; current = 1;
        run reader(); run writer(); run evictor(); run mover(); run stranger()
    }
    atomic {
        timeout; /* all have ended */
        assert(_nr_pr == 1);
        for (node : 1 .. CHUNKS) {
            assert(is_free[node] == (slot != node) && held[node] == (slot == node))
        }
    }
}
