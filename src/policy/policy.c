#include "policy/types.h"

#include <stdlib.h>
#include <string.h>

#include "base/region.h"

const struct policy_type *const policy_types[] = {
    &nbq_clock_type,    &nbq_adaptive_type, &lru_type, &bag_lru_type,
    &static_clock_type, &lazy_lru_type,     &lfu_type, NULL,
};

const struct policy_type *policy_find(const char *name)
{
    const struct policy_type *const *type = policy_types;
    while (*type && strcmp((*type)->name, name) != 0)
        type++;
    return *type;
}

size_t policy_items_max(const struct policy_config *config)
{
    int64_t limit = load_relaxed(&config->budget->limit);
    int64_t machine = region_machine_memory();
    size_t factor = limit > 0 && machine > limit ? (size_t)(machine / limit) + 1 : 1;
    return config->max_items > UINT32_MAX / factor ? UINT32_MAX : config->max_items * factor;
}

void *policy_allocate(const struct policy_type *type, size_t size)
{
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
