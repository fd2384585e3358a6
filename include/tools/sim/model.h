/* A simulated cache. It starts empty, and a read that misses stores the item. */
#pragma once

#include "tools/sim/feed.h"

/* One point on a curve: a configuration, and what came of it. */
struct run {
    const struct policy_type *policy;
    uint64_t size; /* items, or megabytes */
    double factor; /* with megabytes */

    uint64_t requests; /* the reads that count */
    uint64_t misses;
    uint64_t items;     /* with megabytes: held at the end, */
    uint64_t evictions; /* evicted in all, */
    uint64_t refused;   /* and stores that were too large or found no room */
};

struct model_type {
    /* The most bytes that a model takes. */
    uint64_t (*footprint)(const struct run *run);
    /* NULL if memory runs out. The model counts into `run`. */
    void *(*create)(const struct settings *settings, struct run *run);
    bool (*play)(void *model, const struct event *events, size_t count, struct fault *fault);
    void (*destroy)(void *model);
};

/* A policy alone, over items of one size. */
extern const struct model_type item_model;
/* The daemon's whole cache: slab classes, index, expiry and page mover. */
extern const struct model_type memory_model;
