/* Decides which uploads may take more of the cache's memory. That memory cannot be evicted, so all
 * unfinished uploads share a budget of a quarter of the limit.
 *
 * 1. While a quarter of the budget is left, any upload takes memory as its bytes arrive.
 * 2. Beyond that, an upload needs a *grant* for all that it lacks. The rest of the budget thus goes
 *    to uploads that can finish with it, and is not spread over many that cannot.
 * 3. A request that is whole in its socket gets a grant beyond the budget, because it ends at once.
 *    So that a fast client can get that far, the socket of a waiting upload is *widened*: the
 *    kernel is asked to take all the rest. That has a budget of its own.
 * 4. One upload at a time is *exempt* from the budget. Otherwise unfinished uploads could fill it
 *    and wait for each other for ever, and one that is larger than the budget could never end.
 *
 * Any thread may call these functions. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    ADMISSION_WIDENED_MAX = 4 << 20,     /* for one socket */
    ADMISSION_WIDENED_TOTAL = 256 << 20, /* for all of them */
};

/* Zero is empty. */
struct admission {
    _Atomic size_t used;
    _Atomic size_t widened;
    _Atomic bool has_exempt;
};

/* What one upload has been allowed. It starts with `length` set and the rest at zero. */
struct ticket {
    uint32_t length;  /* of the value */
    uint32_t charged; /* `length` once it has a grant */
    uint32_t widened;
    bool exempt;
};

static inline size_t admission_budget(uint64_t memory_limit)
{
    return memory_limit / 4;
}

/* Returns whether the upload may hold `bytes` in all, by rule 1 or 2. */
bool admission_allow(struct admission *admission, struct ticket *ticket, size_t budget,
                     size_t bytes);
/* Records what it does hold, which may be a little more. */
void admission_charge(struct admission *admission, struct ticket *ticket, size_t bytes);

/* Rules 2, 3 and 4. Each returns whether the upload now has a grant. Unless it is `certain` that
 * the request ends at once, rule 3 holds only up to twice the budget. */
bool admission_grant(struct admission *admission, struct ticket *ticket, size_t budget);
bool admission_grant_whole(struct admission *admission, struct ticket *ticket, size_t budget,
                           bool certain);
bool admission_exempt(struct admission *admission, struct ticket *ticket);

/* Returns whether the upload's socket may be widened to `bytes`. An upload that is known to be
 * `slow` leaves room for those that may be fast, and a large one for smaller ones. */
bool admission_widen(struct admission *admission, struct ticket *ticket, size_t bytes, bool slow);

void admission_release(struct admission *admission, struct ticket *ticket);
