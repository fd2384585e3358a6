#include "net/input.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum {
    READ_MAX = 1 << 20,         /* in one round */
    REUSE_BYTES_MAX = 16 << 20, /* larger mappings go back at once */
};

/* The budget's counts need no ordering, because no other data is published through them. */

static size_t mapping_size_for(size_t length)
{
    size_t page = (size_t)getpagesize();
    return (length + INPUT_READ_MIN + INPUT_SLACK_BYTES + page - 1) / page * page;
}

static void refund(struct line_budget *budget, size_t bytes)
{
    atomic_fetch_sub_explicit(&budget->used, bytes, memory_order_relaxed);
}

static bool charge_within_limit(struct line_budget *budget, size_t bytes)
{
    for (size_t used = load_relaxed(&budget->used); used + bytes <= budget->limit;)
        if (atomic_compare_exchange_weak_explicit(&budget->used, &used, used + bytes,
                                                  memory_order_relaxed, memory_order_relaxed))
            return true;
    return false;
}

static bool charge(struct input_pool *pool, const struct held_input *input, size_t bytes)
{
    struct line_budget *budget = pool->budget;
    if (charge_within_limit(budget, bytes))
        return true;
    input_pool_trim(pool);
    if (charge_within_limit(budget, bytes))
        return true;
    const struct held_input *exempt = NULL;
    if (!atomic_compare_exchange_strong(&budget->exempt, &exempt, input) && exempt != input)
        return false;
    atomic_fetch_add_explicit(&budget->used, bytes, memory_order_relaxed);
    return true;
}

static void unmap(struct input_pool *pool, char *bytes, size_t size)
{
    munmap(bytes, size);
    refund(pool->budget, size);
}

void input_pool_trim(struct input_pool *pool)
{
    while (pool->free_count) {
        const struct held_input *reused = &pool->free_mappings[--pool->free_count];
        unmap(pool, reused->bytes, reused->mapped);
    }
}

void input_release(struct input_pool *pool, struct held_input *input)
{
    struct line_budget *budget = pool->budget;
    add_relaxed(&pool->held_bytes, -input_length(input));
    if (!input->mapped)
        free(input->bytes);
    else if (input->mapped <= REUSE_BYTES_MAX && pool->free_count < INPUT_FREE_MAPPINGS_MAX &&
             load_relaxed(&budget->used) <= budget->limit)
        pool->free_mappings[pool->free_count++] = *input;
    else
        unmap(pool, input->bytes, input->mapped);
    if (input->bytes && load_relaxed(&budget->exempt) == input)
        store_relaxed(&budget->exempt, NULL);
    *input = (struct held_input){0};
}

/* Moves the held bytes to the front of a mapping. */
static void move_to_front(struct held_input *input, char *mapping, size_t size)
{
    size_t length = input_length(input);
    memmove(mapping, input->bytes + input->begin, length);
    if (!input->mapped)
        free(input->bytes);
    *input = (struct held_input){mapping, 0, length, size, input->wanted};
}

static enum input_result grow(struct input_pool *pool, struct held_input *input, size_t size)
{
    assert(size > input->mapped);
    size_t more = size - input->mapped;
    if (!charge(pool, input, more))
        return INPUT_OVER_BUDGET;
    /* The target is mapped first because the sanitizers follow mmap() and not mremap(). A failed
     * mremap() may have unmapped it, so it is then left alone: untouched, it costs no memory. */
    char *mapping = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (mapping != MAP_FAILED && input->mapped)
        mapping = mremap(input->bytes, input->mapped, size, MREMAP_MAYMOVE | MREMAP_FIXED, mapping);
    if (mapping == MAP_FAILED) {
        refund(pool->budget, more);
        return INPUT_NO_MEMORY;
    }
    if (input->mapped) {
        input->bytes = mapping;
        input->mapped = size;
    } else {
        move_to_front(input, mapping, size);
    }
    return INPUT_OK;
}

enum input_result input_extend(struct input_pool *pool, struct held_input *input)
{
    size_t length = input_length(input);
    size_t least = mapping_size_for(length);
    if (input->mapped && input->begin) {
        move_to_front(input, input->bytes, input->mapped);
    } else if (!input->mapped && pool->free_count &&
               pool->free_mappings[pool->free_count - 1].mapped >= least) {
        const struct held_input *reused = &pool->free_mappings[--pool->free_count];
        move_to_front(input, reused->bytes, reused->mapped);
    }
    if (input->mapped >= least)
        return INPUT_OK;
    return grow(pool, input, mapping_size_for(2 * length));
}

void input_shrink(struct input_pool *pool, struct held_input *input)
{
    assert(input->mapped);
    size_t size = mapping_size_for(input->end);
    if (size < input->mapped) {
        unmap(pool, input->bytes + size, input->mapped - size);
        input->mapped = size;
    }
}

enum input_result input_open(struct input_pool *pool, struct held_input *input, char *read_buffer,
                             struct input_view *view)
{
    size_t length = input_length(input);
    if (likely(length < INPUT_BUFFER_BYTES)) {
        if (length)
            memcpy(read_buffer, input->bytes + input->begin, length);
        *view = (struct input_view){read_buffer, length, INPUT_BUFFER_BYTES - length};
        return INPUT_OK;
    }

    enum input_result result = input_extend(pool, input);
    if (result != INPUT_OK)
        return result;
    size_t room = MIN_OF(input->mapped - INPUT_SLACK_BYTES - length, READ_MAX);
    *view = (struct input_view){input->bytes, length, room};
    return INPUT_OK;
}

bool input_keep(struct input_pool *pool, struct held_input *input, const struct input_view *view,
                size_t consumed)
{
    assert(consumed <= view->length);
    size_t rest = view->length - consumed;
    if (likely(!rest)) {
        if (input->bytes)
            input_release(pool, input);
        return true;
    }

    bool in_place = input->bytes && view->bytes == input->bytes + input->begin;
    bool shortened = view->length < input_length(input); /* an upload has taken its bytes */
    if (in_place && !shortened && (!input->mapped || rest >= INPUT_BUFFER_BYTES)) {
        add_relaxed(&pool->held_bytes, rest - input_length(input));
        input->begin += consumed;
        input->end = input->begin + rest;
        return true;
    }

    char *copy = malloc(rest);
    if (!copy)
        return false;
    memcpy(copy, view->bytes + consumed, rest);
    size_t wanted = input->wanted;
    input_release(pool, input);
    *input = (struct held_input){.bytes = copy, .end = rest, .wanted = wanted};
    add_relaxed(&pool->held_bytes, rest);
    return true;
}
