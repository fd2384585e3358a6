#include "cache/config.h"

#include "base/random.h"

struct cache_config cache_config_default(const struct clock *clock)
{
    return (struct cache_config){.limit = 64 << 20,
                                 .max_value = 1 << 20,
                                 .growth_factor = 2,
                                 .policy = policy_types[0],
                                 .clock_max = UINT8_MAX,
                                 .threads = 1,
                                 .disk = {.knobs = {[CACHE_DISK_ITEM_SIZE] = 512,
                                                    [CACHE_DISK_ITEM_AGE] = CACHE_DISK_NO_AGE,
                                                    [CACHE_DISK_RECACHE_RATE] = 2000},
                                          .read_threads = 8},
                                 .seed = random_seed(),
                                 .clock = clock};
}

bool cache_limit_is_valid(uint64_t limit, uint32_t max_value)
{
    return limit >= CACHE_LIMIT_MIN && limit <= CACHE_LIMIT_MAX && limit / 2 >= max_value;
}

bool cache_config_is_valid(const struct cache_config *config)
{
    return cache_limit_is_valid(config->limit, config->max_value) &&
           config->max_value <= CACHE_VALUE_MAX && config->growth_factor > 1 && config->policy &&
           config->clock && config->threads && config->clock_max >= 1 &&
           config->clock_max <= UINT8_MAX && (!config->node_ids || config->node_ids > UINT16_MAX);
}
