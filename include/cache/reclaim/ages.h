/* Decides which class should have the next page, under any policy.
 *
 * One LRU list for all items would evict them all after the same idle time. The classes come close
 * to that if pages go from a class whose items lie idle long to one that evicts its items sooner.
 * An item that was never fetched counts as idle twice as long, so that writes alone win less memory
 * than reads.
 *
 * All times are in ticks, and come from a random sample of each class's nodes. */
#pragma once

#include "cache/table/session.h"

struct class_age {
    /* How long the class's coldest items have been idle. The class for which this is lowest is
     * evicting the freshest items, and so needs a page most. */
    _Atomic uint32_t age;
    /* How long the items have been idle that the class would lose with a page. The class for which
     * this is highest gives up the next page. */
    _Atomic uint32_t coldness;
    _Atomic uint64_t sample_again_at;
};

/* Zero is a valid start. */
struct ages {
    struct spinlock lock; /* for writing any member; a class's lock is taken under it */
    _Atomic uint64_t refreshed_at;
    _Atomic uint32_t max_coldness;
    struct class_age classes[CACHE_CLASSES_MAX];
};

/* Samples the classes whose figures are out of date, at most once a tick. */
void ages_refresh(struct ages *ages, struct session *session);
/* Samples one class now. */
void ages_sample(struct ages *ages, struct session *session, struct slab_class *class);

/* Whether another class's items lie idle so much longer that this one should have a page of it. */
bool ages_class_deserves_page(struct ages *ages, struct session *session,
                              const struct slab_class *class);

/* The class cannot give up a page just now. Until its next sample it does not count as cold, so
 * that stores do not try it again and again. */
void ages_skip_class(struct ages *ages, const struct table *table, const struct slab_class *class);

static inline uint32_t ages_coldness(const struct ages *ages, unsigned class_id)
{
    return load_relaxed(&ages->classes[class_id].coldness);
}
