#include "command/sampling.h"

#include "base/random.h"

#define ENDLESS_GAP (INT64_MAX / 2)

bool sampling_init(struct execution *execution, struct hot_keys *hot)
{
    struct sampling *sampling = &execution->sampling;
    if (execution->config.settings->dump_disabled) {
        *sampling = (struct sampling){.request_gap = ENDLESS_GAP, .byte_at = ENDLESS_GAP};
        return true;
    }
    *sampling = (struct sampling){.sampler = hot_keys_add_sampler(hot, random_seed())};
    return sampling->sampler;
}

void sampling_tick(struct execution *execution)
{
    struct sampling *sampling = &execution->sampling;
    sampling->second = cache_now(execution->config.cache);
    if (!sampling->sampler)
        return;
    hot_sampler_tick(sampling->sampler);
    sampling->request_gap = sampling->byte_at = 0;
}

void sampling_take_requests(struct sampling *sampling, const struct cache_key *keys, size_t count)
{
    while (sampling->request_gap < 0) {
        assert(sampling->request_gap >= -(int64_t)count);
        const struct cache_key *key = keys + count + sampling->request_gap;
        sampling->request_gap +=
            1 + hot_sampler_take(sampling->sampler, HOT_REQUESTS, key->length ? key : NULL, 1);
    }
}

void sampling_take_bytes(struct execution *execution, const struct cache_key *key)
{
    struct sampling *sampling = &execution->sampling;
    int64_t length = (int64_t)execution->output->bytes.length;
    sampling->byte_at =
        length + hot_sampler_take(sampling->sampler, HOT_BYTES, key && key->length ? key : NULL,
                                  length - sampling->byte_at);
    sampling_lower_yield(execution);
}
