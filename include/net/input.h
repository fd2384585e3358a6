/* Bytes that a client has sent and the executor has not consumed.
 *
 * Reads go to a slot that the worker lends for one turn, and only what is left over moves to the
 * heap. A request that has filled a slot is an upload: it gets a mapping of its own, charged to a
 * budget that all workers share. One upload at a time may overdraw the budget, so that uploads
 * which have filled it between them still finish. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "base/compiler.h"

enum {
    INPUT_SLOT_BYTES = 32 << 10,
    INPUT_SLACK_BYTES = 17 << 10, /* writable behind the room of every window, for TLS */
    INPUT_READ_MIN = 4 << 10,     /* of an upload; also how far it reads past the request's end */
    INPUT_SPARES_MAX = 32,
};

/* Zero is empty. */
struct held_input {
    char *bytes;
    size_t begin, end;
    size_t mapped; /* the mapping's size; 0 on the heap */
    size_t wanted; /* the announced length of the request at `begin`, or 0 */
};

struct upload_budget {
    size_t limit;
    _Atomic size_t used;
    _Atomic(const struct held_input *) overdrawer;
    _Atomic unsigned waiting; /* uploads that are paused for want of room */
};

/* One worker's. Spare mappings save the next upload its page faults, and stay charged. */
struct input_pool {
    struct upload_budget *budget;
    _Atomic size_t held_bytes;
    size_t spare_count;
    struct held_input spares[INPUT_SPARES_MAX];
};

/* `length` bytes of input, and `room` for more behind them. */
struct input_window {
    char *bytes;
    size_t length;
    size_t room;
};

enum input_result {
    INPUT_OK,
    INPUT_OVER_BUDGET,
    INPUT_NO_MEMORY,
};

static inline size_t input_length(const struct held_input *input)
{
    return input->end - input->begin;
}

/* What is held, without room. */
static inline struct input_window input_view(const struct held_input *input)
{
    return (struct input_window){input->bytes ? input->bytes + input->begin : "",
                                 input_length(input), 0};
}

/* Makes sure that an upload has room for another read. */
enum input_result input_extend(struct input_pool *pool, struct held_input *input);

/* Gives a window to read into: `slot`, with a copy of what is held, or the upload's mapping. */
enum input_result input_open(struct input_pool *pool, struct held_input *input, char *slot,
                             struct input_window *window);

/* Holds the window's bytes from `consumed` on. Returns false if memory runs out. */
bool input_keep(struct input_pool *pool, struct held_input *input,
                const struct input_window *window, size_t consumed);

/* Returns to the budget what an upload has been given and has not filled. */
void input_shrink(struct input_pool *pool, struct held_input *input);

void input_release(struct input_pool *pool, struct held_input *input);
void input_drop_spares(struct input_pool *pool);
