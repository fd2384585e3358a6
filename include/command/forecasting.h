/* Hands the requests of sampled keys to the forecast. For other keys that is one comparison. */
#pragma once

#include "command/execution.h"
#include "observe/forecast_ring.h"

/* Call before each run: the sample may have changed. */
static inline void forecasting_refresh(struct execution *execution)
{
    if (execution->forecast)
        execution->forecast_bound = load_relaxed(&execution->forecast->rank_bound);
}

static ALWAYS_INLINE bool forecasting_wants(const struct execution *execution,
                                            const struct operation *op)
{
    return unlikely(forecast_may_sample(execution->forecast_bound, op->key));
}

/* These are for an operation that it wants. `item` is NULL for a miss. */
void forecasting_fetch(const struct execution *execution, const struct operation *op,
                       const struct cache_item *item);
void forecasting_write(const struct execution *execution, const struct operation *op,
                       enum sampled_kind kind, uint32_t length, uint32_t flags, cache_time expires);
void forecasting_delete(const struct execution *execution, const struct operation *op);
