/* The policies, and what they all need. Others reach them through policy_types. */
#pragma once

#include "policy/policy.h"

extern const struct policy_type nbq_clock_type;
extern const struct policy_type nbq_adaptive_type;
extern const struct policy_type lru_type;
extern const struct policy_type bag_lru_type;
extern const struct policy_type static_clock_type;
extern const struct policy_type lazy_lru_type;
extern const struct policy_type lfu_type;

/* Returns a zeroed, line-aligned instance of `size` bytes, or NULL. */
void *policy_allocate(const struct policy_type *type, size_t size);

/* The most items that the class could hold if the limit were raised to all of the machine. */
size_t policy_items_max(const struct policy_config *config);

/* The destroy() of a policy that allocates nothing else. */
void policy_free(struct policy *policy);
