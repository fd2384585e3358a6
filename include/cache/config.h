/* What a cache's configuration may be. Private to src/cache. */
#pragma once

#include "cache/cache.h"

bool cache_config_is_valid(const struct cache_config *config);
bool cache_limit_is_valid(uint64_t limit, uint32_t max_value);
