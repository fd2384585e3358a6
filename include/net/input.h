/* Bytes that a client has sent and the executor has not consumed.
 *
 * Input is read into a buffer that the worker lends for one batch, and only what is left over moves
 * to the heap. A large value goes elsewhere; see net/upload.h. The only other request that can fill
 * such a buffer is a long line of keys. It gets a memory mapping of its own, which is charged to a
 * budget that all workers share.
 *
 * Several unfinished lines could fill the budget between them and wait for each other for ever. So
 * one line at a time is exempt from the limit, and can always finish. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "base/compiler.h"

enum {
    INPUT_BUFFER_BYTES = 32 << 10,
    INPUT_SLACK_BYTES = 17 << 10, /* writable beyond the room of every view, for TLS */
    INPUT_READ_MIN = 4 << 10,     /* a mapping's least room, and how far an upload reads on */
    INPUT_FREE_MAPPINGS_MAX = 32,
};

/* Zero is empty. */
struct held_input {
    char *bytes;
    size_t begin, end;
    size_t mapped; /* the mapping's size; 0 on the heap */
    size_t wanted; /* the length that the request at `begin` will have here, or 0 */
};

struct line_budget {
    size_t limit;
    _Atomic size_t used;
    _Atomic(const struct held_input *) exempt; /* the line that may exceed the limit, or NULL */
};

/* One for each worker. It keeps the mappings of finished long lines, to save later ones their page
 * faults. They stay charged to the budget. */
struct input_pool {
    struct line_budget *budget;
    _Atomic size_t held_bytes;
    size_t free_count;
    struct held_input free_mappings[INPUT_FREE_MAPPINGS_MAX];
};

/* `length` bytes of input, and `room` for more behind them. */
struct input_view {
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

/* Returns a view of the held bytes, with no room to read into. */
static inline struct input_view input_held_view(const struct held_input *input)
{
    return (struct input_view){input->bytes ? input->bytes + input->begin : "", input_length(input),
                               0};
}

/* Makes sure that a long line has room for another read. */
enum input_result input_extend(struct input_pool *pool, struct held_input *input);

/* Gives a view to read into: either `read_buffer`, with a copy of the held bytes at its start, or
 * the line's mapping. */
enum input_result input_open(struct input_pool *pool, struct held_input *input, char *read_buffer,
                             struct input_view *view);

/* Holds the view's bytes from `consumed` on. Returns false if memory runs out. */
bool input_keep(struct input_pool *pool, struct held_input *input, const struct input_view *view,
                size_t consumed);

/* Returns to the budget what a long line has been given and has not filled. */
void input_shrink(struct input_pool *pool, struct held_input *input);

void input_release(struct input_pool *pool, struct held_input *input);
/* Unmaps the free mappings. */
void input_pool_trim(struct input_pool *pool);
