/* The table of policies. Code outside this folder reaches them through policy_types. */
#pragma once

#include "policy/policy.h"

extern const struct policy_type nbq_clock_type;
extern const struct policy_type nbq_adaptive_type;
extern const struct policy_type lru_type;
extern const struct policy_type bag_lru_type;
extern const struct policy_type static_clock_type;
extern const struct policy_type lazy_lru_type;
extern const struct policy_type lfu_type;
