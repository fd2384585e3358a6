/* A get pins a large value without a lock (src/cache/table/body.c, src/cache/ops/get.c), while the key is
 * overwritten, the mover moves its body, and a stranger uploads and stores values of another shard in any
 * free piece. A body is one piece here. What the get has pinned must be a value that the key had, must
 * not change until it is unpinned, and every piece must be freed exactly once.
 *
 * Left out: weak memory, the item's own chunk (see read.pml), and bodies of several pieces. */

#ifndef READERS
#define READERS 1
#endif
#define PIECES 3
#define STORED 8
#define FOREIGN 7

byte holds[PIECES + 1], content[PIECES + 1];
bool is_free[PIECES + 1];

bool locked;
byte version;
byte body; /* the key's */

inline take(piece)
{
    atomic {
        if
        :: is_free[1] -> piece = 1
        :: is_free[2] -> piece = 2
        :: is_free[3] -> piece = 3
        fi;
        is_free[piece] = false
    }
}

inline release(piece)
{
    d_step { assert(!is_free[piece] && holds[piece] == 0); is_free[piece] = true }
}

inline drop(piece, hold)
{
    d_step { assert(holds[piece] >= hold); holds[piece] = holds[piece] - hold; last = holds[piece] == 0 }
    if
    :: last -> release(piece)
    :: else
    fi
}

proctype reader()
{
    byte seen, piece, value;
    bool pinned, last;
    atomic { version % 2 == 0 -> seen = version }
    piece = body;
#ifdef WITHOUT_ZERO_CHECK
    d_step { holds[piece]++; pinned = true }
#else
    d_step { pinned = holds[piece] > 0; holds[piece] = holds[piece] + pinned }
#endif
    if
    :: pinned ->
        if
#ifdef WITHOUT_CHECK_OF_PIN
        :: true ->
#else
        :: version == seen ->
#endif
            value = content[piece];
            assert(value != FOREIGN && content[piece] == value && !is_free[piece])
        :: else
        fi;
        drop(piece, 1)
    :: else
    fi
}

proctype writer()
{
    byte piece, old;
    bool last;
    take(piece);
    content[piece] = 2;
    atomic { !locked -> locked = true }
    old = body;
    version++;
    body = piece;
    holds[piece] = STORED;
    version++;
    drop(old, STORED);
    locked = false
}

proctype mover()
{
    byte from, to;
    bool frozen;
    take(to);
    atomic { !locked -> locked = true }
    from = body;
#ifdef WITHOUT_FREEZE
    frozen = holds[from] == STORED;
#else
    d_step { frozen = holds[from] == STORED; holds[from] = (frozen -> 0 : holds[from]) }
#endif
    if
    :: frozen ->
        content[to] = content[from];
        version++;
        body = to;
        version++;
        holds[to] = STORED;
#ifdef WITHOUT_FREEZE
        holds[from] = 0;
#endif
        release(from)
    :: else -> release(to)
    fi;
    locked = false
}

proctype stranger()
{
    byte piece;
    bool last;
    take(piece);
    content[piece] = FOREIGN;
    holds[piece] = STORED;
    drop(piece, STORED)
}

init
{
    byte at;
    atomic {
        body = 1; holds[1] = STORED; content[1] = 1; is_free[2] = true; is_free[3] = true;
        for (at : 1 .. READERS) { run reader() }
        run writer(); run mover(); run stranger()
    }
    _nr_pr == 1;
    assert(is_free[1] + is_free[2] + is_free[3] == PIECES - 1 && holds[body] == STORED)
}
