/* The counts need no ordering, because no other data is published through them. */
#include "net/admission.h"

#include <assert.h>

#include "base/compiler.h"

enum {
    WIDENING_SHARE = 8, /* one socket gets at most this part of what is left */
};

static bool add_within(_Atomic size_t *sum, size_t bytes, size_t limit)
{
    for (size_t old = load_relaxed(sum); old + bytes <= limit;)
        if (atomic_compare_exchange_weak_explicit(sum, &old, old + bytes, memory_order_relaxed,
                                                  memory_order_relaxed))
            return true;
    return false;
}

static bool charge_within(struct admission *admission, struct ticket *ticket, size_t bytes,
                          size_t limit)
{
    if (bytes <= ticket->charged)
        return true;
    if (!add_within(&admission->used, bytes - ticket->charged, limit))
        return false;
    ticket->charged = (uint32_t)bytes;
    return true;
}

bool admission_allow(struct admission *admission, struct ticket *ticket, size_t budget,
                     size_t bytes)
{
    assert(bytes <= ticket->length);
    return charge_within(admission, ticket, bytes, budget - budget / 4) ||
           admission_grant(admission, ticket, budget);
}

void admission_charge(struct admission *admission, struct ticket *ticket, size_t bytes)
{
    charge_within(admission, ticket, MIN_OF(bytes, ticket->length), SIZE_MAX);
}

bool admission_grant(struct admission *admission, struct ticket *ticket, size_t budget)
{
    return charge_within(admission, ticket, ticket->length, budget);
}

bool admission_grant_whole(struct admission *admission, struct ticket *ticket, size_t budget,
                           bool certain)
{
    return admission_grant(admission, ticket, certain ? SIZE_MAX : 2 * budget + ticket->length);
}

/* What the exempt upload holds is left out of the sum, so that others need not wait for it. */
bool admission_exempt(struct admission *admission, struct ticket *ticket)
{
    assert(!ticket->exempt);
    if (load_relaxed(&admission->has_exempt) || atomic_exchange(&admission->has_exempt, true))
        return false;
    atomic_fetch_sub_explicit(&admission->used, ticket->charged, memory_order_relaxed);
    ticket->charged = ticket->length;
    ticket->exempt = true;
    return true;
}

bool admission_widen(struct admission *admission, struct ticket *ticket, size_t bytes, bool slow)
{
    assert(!ticket->widened);
    size_t total = slow ? ADMISSION_WIDENED_TOTAL / 4 * 3 : ADMISSION_WIDENED_TOTAL;
    if (bytes > ADMISSION_WIDENED_MAX ||
        !add_within(&admission->widened, bytes, total - (WIDENING_SHARE - 1) * bytes))
        return false;
    ticket->widened = (uint32_t)bytes;
    return true;
}

void admission_release(struct admission *admission, struct ticket *ticket)
{
    if (ticket->exempt)
        atomic_store(&admission->has_exempt, false);
    else
        atomic_fetch_sub_explicit(&admission->used, ticket->charged, memory_order_relaxed);
    if (ticket->widened)
        atomic_fetch_sub_explicit(&admission->widened, ticket->widened, memory_order_relaxed);
    *ticket = (struct ticket){0};
}
