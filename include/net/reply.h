/* The part of a connection's replies that is still to be sent: copied bytes, with pinned values
 * spliced in. It owns the pins, and gives each up as soon as its value has gone. */
#pragma once

#include "command/executor.h"

struct reply {
    const char *bytes;
    size_t at, end;         /* in `bytes`, as the splices' offsets are */
    struct splice *splices; /* in order */
    size_t splice_count;
};

static inline bool reply_is_empty(const struct reply *reply)
{
    return reply->at == reply->end && !reply->splice_count;
}

/* Lists up to `most` pieces from the front, without taking them; returns their number. */
size_t reply_pieces(const struct reply *reply, const struct cache_session *session,
                    struct iovec *pieces, size_t most);

/* Takes up to `most` bytes from the front, into `out` unless that is NULL; returns their number. */
size_t reply_take(struct reply *reply, struct cache_session *session, char *out, size_t most);

/* Moves the reply to one block of the heap, for free(). NULL: out of memory, and nothing moved. */
struct reply *reply_move_to_heap(struct reply *reply);

void reply_discard(struct reply *reply, struct cache_session *session);
