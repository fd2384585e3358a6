#include "command/forecasting.h"

#include "cache/footprint.h"

static void put(const struct execution *execution, const struct operation *op,
                enum sampled_kind kind, uint32_t item_size, cache_time expires)
{
    forecast_ring_put(execution->forecast, op->key->hash, kind, item_size, expires,
                      cache_now(execution->config.cache));
}

void forecasting_write(const struct execution *execution, const struct operation *op,
                       enum sampled_kind kind, uint32_t length, uint32_t flags, cache_time expires)
{
    put(execution, op, kind,
        footprint_item_size(op->key->length, length, flags, expires != CACHE_NEVER), expires);
}

void forecasting_fetch(const struct execution *execution, const struct operation *op,
                       const struct cache_item *item)
{
    uint32_t options = op->request.options;
    bool created = item && options & OPTION_VIVIFY && item->created;
    if (!item || created)
        put(execution, op, SAMPLED_MISS, 0, CACHE_NEVER);
    if (item)
        forecasting_write(execution, op,
                          created                  ? SAMPLED_STORE
                          : options & OPTION_TOUCH ? SAMPLED_TOUCH
                                                   : SAMPLED_HIT,
                          item->length, item->flags, item->expires);
}

void forecasting_delete(const struct execution *execution, const struct operation *op)
{
    put(execution, op, SAMPLED_DELETE, 0, CACHE_NEVER);
}
