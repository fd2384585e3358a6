/* What every policy needs to create and destroy an instance. */
#pragma once

#include "policy/policy.h"

/* Returns a zeroed, line-aligned instance of `size` bytes, or NULL. */
void *policy_allocate(const struct policy_type *type, size_t size);

/* The most items that the class could hold if the limit were raised, at run time, to its
 * ceiling. Arrays that cannot move reserve address space for that many. */
size_t policy_items_max(const struct policy_config *config);

/* The destroy() of a policy that allocates nothing else. */
void policy_free(struct policy *policy);
