/* A response is what remains to be sent of one job's replies: copied bytes, with pinned values
 * between them. It owns the pins, and unpins each value as soon as that has been sent. */
#pragma once

#include "command/job.h"

struct response {
    const char *bytes;
    size_t at, end;              /* offsets in `bytes`, like those of the pinned values */
    struct pinned_value *pinned; /* in order */
    size_t pinned_count;
};

static inline bool response_is_empty(const struct response *response)
{
    return response->at == response->end && !response->pinned_count;
}

size_t response_length(const struct response *response);

/* Lists up to `most` iovecs from the front, without removing them. Returns their number. */
size_t response_iovecs(const struct response *response, const struct cache_session *session,
                       struct iovec *iovecs, size_t most);

/* Removes up to `most` bytes from the front, and copies them to `out` unless that is NULL. Returns
 * their number. */
size_t response_take(struct response *response, struct cache_session *session, char *out,
                     size_t most);

/* Moves the response to one block of the heap, for free(). If memory runs out, it returns NULL and
 * leaves the response as it was. */
struct response *response_move_to_heap(struct response *response);
/* The same, but it copies the pinned values too, and unpins them. */
struct response *response_copy_to_heap(struct response *response, struct cache_session *session);

void response_discard(struct response *response, struct cache_session *session);
