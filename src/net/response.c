#include "net/response.h"

#include <assert.h>
#include <stdlib.h>

/* The copied bytes that go out before the next pinned value. */
static size_t leading_bytes(const struct response *response)
{
    return (response->pinned_count ? response->pinned->offset : response->end) - response->at;
}

static void pop_pinned(struct response *response)
{
    assert(response->pinned_count);
    response->pinned++;
    response->pinned_count--;
}

size_t response_length(const struct response *response)
{
    size_t length = response->end - response->at;
    for (size_t i = 0; i < response->pinned_count; i++)
        length += response->pinned[i].pin.remaining;
    return length;
}

size_t response_iovecs(const struct response *response, const struct cache_session *session,
                       struct iovec *iovecs, size_t most)
{
    size_t count = 0;
    for (struct response rest = *response; count < most && !response_is_empty(&rest);) {
        size_t length = leading_bytes(&rest);
        if (length) {
            iovecs[count++] = (struct iovec){(char *)rest.bytes + rest.at, length};
            rest.at += length;
        } else {
            /* If only a part of the value fits, `count` reaches `most` and the loop ends. */
            count += cache_pin_pieces(session, &rest.pinned->pin, iovecs + count, most - count);
            pop_pinned(&rest);
        }
    }
    return count;
}

size_t response_take(struct response *response, struct cache_session *session, char *out,
                     size_t most)
{
    size_t taken = 0;
    while (taken < most && !response_is_empty(response)) {
        size_t length = MIN_OF(leading_bytes(response), most - taken);
        if (length) {
            if (out)
                memcpy(out + taken, response->bytes + response->at, length);
            response->at += length;
        } else {
            struct cache_pin *pin = &response->pinned->pin;
            length = MIN_OF(pin->remaining, most - taken);
            bool ends = length == pin->remaining;
            if (out)
                cache_pin_read(session, pin, out + taken, length);
            else if (!ends)
                cache_pin_advance(session, pin, length);
            if (ends) {
                cache_unpin(session, pin);
                pop_pinned(response);
            }
        }
        taken += length;
    }
    return taken;
}

struct response *response_move_to_heap(struct response *response)
{
    size_t length = response->end - response->at;
    struct response *moved =
        malloc(sizeof *moved + response->pinned_count * sizeof(struct pinned_value) + length);
    if (!moved)
        return NULL;
    struct pinned_value *pinned = (struct pinned_value *)(moved + 1);
    char *bytes = (char *)(pinned + response->pinned_count);
    for (size_t i = 0; i < response->pinned_count; i++)
        pinned[i] = (struct pinned_value){response->pinned[i].offset - response->at,
                                          response->pinned[i].pin};
    if (length)
        memcpy(bytes, response->bytes + response->at, length);
    *moved = (struct response){bytes, 0, length, pinned, response->pinned_count};
    *response = (struct response){0};
    return moved;
}

struct response *response_copy_to_heap(struct response *response, struct cache_session *session)
{
    size_t length = response_length(response);
    struct response *copy = malloc(sizeof *copy + length);
    if (!copy)
        return NULL;
    char *bytes = (char *)(copy + 1);
    *copy =
        (struct response){.bytes = bytes, .end = response_take(response, session, bytes, length)};
    return copy;
}

void response_discard(struct response *response, struct cache_session *session)
{
    for (; response->pinned_count; pop_pinned(response))
        cache_unpin(session, &response->pinned->pin);
    response->at = response->end;
}
