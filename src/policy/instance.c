#include "policy/instance.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

size_t policy_items_max(const struct policy_config *config)
{
    int64_t limit = load_relaxed(&config->budget->limit);
    int64_t ceiling = config->budget->ceiling;
    size_t factor = limit > 0 && ceiling > limit ? (size_t)((ceiling - 1) / limit) + 1 : 1;
    return config->max_items > UINT32_MAX / factor ? UINT32_MAX : config->max_items * factor;
}

void *policy_allocate(const struct policy_type *type, size_t size)
{
    assert(size >= sizeof(struct policy));
    size = (size + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE;
    struct policy *policy = aligned_alloc(CACHE_LINE, size);
    if (!policy)
        return NULL;
    memset(policy, 0, size);
    policy->type = type;
    return policy;
}

void policy_free(struct policy *policy)
{
    free(policy);
}
