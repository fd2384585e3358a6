/* The bytes that count against -m. A charge always succeeds, even beyond the limit, so that its
 * caller needs no way to fail. The cache then gives up pages until the sum is within the limit
 * again. */
#pragma once

#include <stdint.h>

#include "base/compiler.h"

struct budget {
    _Atomic int64_t limit;
    _Atomic int64_t used;
    int64_t ceiling; /* the limit can be raised this far: there is address space for it */
};

/* A negative charge is a refund. */
static inline void budget_charge(struct budget *budget, int64_t bytes)
{
    atomic_fetch_add_explicit(&budget->used, bytes, memory_order_relaxed);
}

/* Negative while overdrawn. */
static inline int64_t budget_room(const struct budget *budget)
{
    return load_relaxed(&budget->limit) - load_relaxed(&budget->used);
}
