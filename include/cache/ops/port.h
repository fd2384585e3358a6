/* What stands behind the public struct cache_port. */
#pragma once

#include "cache/ops/handle.h"
#include "cache/reclaim/tier.h"

struct cache_port {
    struct cache_session *handle;
    struct tier *tier;
    struct disk_reader *reader;
    struct disk_listener listener; /* its eventfd is the reader's too */
};
