/* How long a class's items lie idle, and whether the idlest are still read. Both come from a random
 * sample of its nodes, so they cost a hit nothing, and mean the same under every policy.
 *
 * Times are in ticks. An item that was never fetched counts as idle twice as long, so that writes
 * alone win less memory than reads. */
#pragma once

#include "cache/table/session.h"

enum {
    AGE_WATCHED_MAX = 8,
};

/* Zero is a valid start. The caller keeps other threads out. */
struct class_age {
    uint32_t age;      /* how long the class's idlest items have been idle */
    uint32_t coldness; /* the same for the items that it would lose with a page */
    double mean_age;   /* over the last several samples, so slower to change but less noisy */
    uint64_t sample_again_at;

    /* The idlest items of the sample, as long as they stay unused. */
    unsigned watched_count;
    struct watched_item {
        node_id node;
        uint32_t last_use;
    } watched[AGE_WATCHED_MAX];
};

/* Takes the class's lock. */
void age_sample(struct class_age *age, struct session *session, struct slab_class *class);

/* Stops watching the items that have been used or have gone, and returns how many were read. */
unsigned age_check_watched(struct class_age *age, const struct table *table);

/* Whether one class's items lie idle clearly longer than those that another is evicting. */
bool age_is_much_colder(const struct class_age *donor, const struct class_age *taker);
