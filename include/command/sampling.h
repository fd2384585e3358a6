/* Picks the requests and bytes whose keys count for `stats hotkeys`, at no cost to the other gets.
 *
 * Requests are counted off a whole lookahead at a time. Bytes are counted by the length of the
 * output, which the executor compares with `yield_at` before every operation anyway: that limit is
 * lowered to the byte that is to be sampled, and the operation that passes it is the sample. */
#pragma once

#include "command/execution.h"

/* Returns false if memory runs out. Under -X there is no sampler, and the gaps never end. */
bool sampling_init(struct execution *execution, struct hot_keys *hot);

/* Call it when the cache's time has changed. */
void sampling_tick(struct execution *execution);

/* The slow paths of the calls below. */
void sampling_take_requests(struct sampling *sampling, const struct cache_key *keys, size_t count);
void sampling_take_bytes(struct execution *execution, const struct cache_key *key);

/* Call it once a lookahead has been executed. Keys of length 0 are those that were not. */
static inline void sampling_count_requests(struct sampling *sampling, const struct cache_key *keys,
                                           size_t count)
{
    sampling->request_gap -= (int64_t)count;
    if (unlikely(sampling->request_gap < 0))
        sampling_take_requests(sampling, keys, count);
}

/* Makes the executor look up once the output holds the byte that is to be sampled. */
static inline void sampling_lower_yield(struct execution *execution)
{
    size_t passed_at = (size_t)MAX_OF(execution->sampling.byte_at, 0) + 1;
    execution->yield_at = MIN_OF(execution->yield_at, passed_at);
}

/* Samples `op`, the latest to have been executed, if the byte is among its own. */
static inline void sampling_check_bytes(struct execution *execution, const struct operation *op)
{
    if (unlikely((int64_t)execution->output->bytes.length > execution->sampling.byte_at))
        sampling_take_bytes(execution, request_has_key(&op->request) ? op->key : NULL);
}

/* Counts the pinned part of a reply's value, which is not in the output. */
static inline void sampling_add_pinned(struct execution *execution, size_t bytes)
{
    execution->sampling.byte_at -= (int64_t)bytes;
    sampling_lower_yield(execution);
}

/* Counts the value of a store. It checks at once, since a quiet store adds nothing to the output.
 */
static inline void sampling_add_value(struct execution *execution, const struct operation *op)
{
    execution->sampling.byte_at -= op->request.value_length;
    if (unlikely((int64_t)execution->output->bytes.length > execution->sampling.byte_at))
        sampling_take_bytes(execution, op->key);
    else
        execution->yield_at = MIN_OF(execution->yield_at, (size_t)execution->sampling.byte_at + 1);
}
