#include "policy/policy.h"

#include <string.h>

#include "policy/types.h"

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
