#include "net/reply.h"

#include <stdlib.h>

/* The copied bytes that go out before the next pinned value. */
static size_t leading_bytes(const struct reply *reply)
{
    return (reply->splice_count ? reply->splices->offset : reply->end) - reply->at;
}

static void pass_splice(struct reply *reply)
{
    reply->splices++;
    reply->splice_count--;
}

size_t reply_pieces(const struct reply *reply, const struct cache_session *session,
                    struct iovec *pieces, size_t most)
{
    size_t count = 0;
    for (struct reply rest = *reply; count < most && !reply_is_empty(&rest);) {
        size_t length = leading_bytes(&rest);
        if (length) {
            pieces[count++] = (struct iovec){(char *)rest.bytes + rest.at, length};
            rest.at += length;
        } else {
            /* A value that is cut short has used up the pieces, which ends the loop. */
            count += cache_pin_pieces(session, &rest.splices->pin, pieces + count, most - count);
            pass_splice(&rest);
        }
    }
    return count;
}

size_t reply_take(struct reply *reply, struct cache_session *session, char *out, size_t most)
{
    size_t taken = 0;
    while (taken < most && !reply_is_empty(reply)) {
        size_t length = MIN_OF(leading_bytes(reply), most - taken);
        if (length) {
            if (out)
                memcpy(out + taken, reply->bytes + reply->at, length);
            reply->at += length;
        } else {
            struct cache_pin *pin = &reply->splices->pin;
            length = MIN_OF(pin->remaining, most - taken);
            if (out)
                cache_pin_read(session, pin, out + taken, length);
            else
                cache_pin_advance(session, pin, length);
            if (!pin->remaining) {
                cache_unpin(session, pin);
                pass_splice(reply);
            }
        }
        taken += length;
    }
    return taken;
}

struct reply *reply_move_to_heap(struct reply *reply)
{
    size_t length = reply->end - reply->at;
    struct reply *moved =
        malloc(sizeof *moved + reply->splice_count * sizeof(struct splice) + length);
    if (!moved)
        return NULL;
    struct splice *splices = (struct splice *)(moved + 1);
    char *bytes = (char *)(splices + reply->splice_count);
    for (size_t i = 0; i < reply->splice_count; i++)
        splices[i] = (struct splice){reply->splices[i].offset - reply->at, reply->splices[i].pin};
    if (length)
        memcpy(bytes, reply->bytes + reply->at, length);
    *moved = (struct reply){bytes, 0, length, splices, reply->splice_count};
    *reply = (struct reply){0};
    return moved;
}

void reply_discard(struct reply *reply, struct cache_session *session)
{
    for (; reply->splice_count; pass_splice(reply))
        cache_unpin(session, &reply->splices->pin);
    reply->at = reply->end;
}
