#include <stdlib.h>
#include <sys/mman.h>

#include "tools/sim/model.h"

enum {
    FIRST_BUCKETS = 1024,
    MAINTAIN_EVERY = 64, /* requests */
    MAINTAIN_SLICES = 4,
    PREFETCH_DISTANCE = 8,
    FRUITLESS_SWEEPS_MAX = 1000,
};

/* Beside each node. `next` chains a bucket of the key map, or the free nodes. */
struct entry {
    uint64_t hash;
    node_id next;
};

struct item_model {
    struct run *run;
    const struct policy_type *type;
    struct policy *policy;
    struct budget budget;
    void *nodes;
    struct entry *entries;
    node_id *buckets;
    size_t mask;
    size_t limit;  /* of node ids */
    node_id fresh; /* ids from here on have never been used */
    node_id free;
    uint64_t played;
};

static uint64_t item_footprint(const struct run *run)
{
    return run->size * (run->policy->node_size + sizeof(struct entry) + 8 * sizeof(node_id));
}

/* The arrays cost memory only where they are touched, so a size far beyond the working set is
 * cheap. */
static void *reserve(size_t bytes)
{
    void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    return memory == MAP_FAILED ? NULL : memory;
}

static void item_destroy(void *context)
{
    struct item_model *model = context;
    if (model->policy)
        model->type->destroy(model->policy);
    if (model->nodes)
        munmap(model->nodes, model->limit * model->type->node_size);
    if (model->entries)
        munmap(model->entries, model->limit * sizeof(struct entry));
    free(model->buckets);
    free(model);
}

static void *item_create(const struct settings *settings, struct run *run)
{
    struct item_model *model = malloc(sizeof *model);
    if (!model)
        return NULL;
    size_t limit = NODE_FIRST + run->size;
    *model = (struct item_model){
        .run = run,
        .type = run->policy,
        .budget.limit = INT64_MAX / 2,
        .nodes = reserve(limit * run->policy->node_size),
        .entries = reserve(limit * sizeof(struct entry)),
        .buckets = calloc(FIRST_BUCKETS, sizeof(node_id)),
        .mask = FIRST_BUCKETS - 1,
        .limit = limit,
        .fresh = NODE_FIRST,
    };
    if (model->nodes && model->entries && model->buckets)
        model->policy = model->type->create(&(struct policy_config){
            .nodes = model->nodes,
            .instance = 1,
            .max_items = run->size,
            .max_items_total = run->size,
            .threads = 1,
            .clock_max = (unsigned)settings->clock_max,
            .budget = &model->budget,
        });
    if (model->policy)
        return model;
    item_destroy(model);
    return NULL;
}

/* The link that holds the key's node, or the empty one at the end of its chain. */
static node_id *find(struct item_model *model, uint64_t hash)
{
    node_id *link = &model->buckets[hash & model->mask];
    while (*link && model->entries[*link].hash != hash)
        link = &model->entries[*link].next;
    return link;
}

static void link_node(struct item_model *model, node_id node)
{
    node_id *bucket = &model->buckets[model->entries[node].hash & model->mask];
    model->entries[node].next = *bucket;
    *bucket = node;
}

/* Doubles the key map. It links every node below `fresh` again, so it may be called only while none
 * of them is free. */
static bool grow_map(struct item_model *model)
{
    node_id *buckets = calloc(2 * (model->mask + 1), sizeof *buckets);
    if (!buckets)
        return false;
    free(model->buckets);
    model->buckets = buckets;
    model->mask = 2 * model->mask + 1;
    for (node_id node = NODE_FIRST; node < model->fresh; node++)
        link_node(model, node);
    return true;
}

static node_id evict(struct item_model *model, struct fault *fault)
{
    const struct policy_type *type = model->type;
    node_id victim;
    for (unsigned sweeps = 0; !type->evict(model->policy, &victim, 1); sweeps++) {
        if (sweeps == FRUITLESS_SWEEPS_MAX) {
            fault_record(fault, "%s found no victim in a full cache; this is a bug", type->name);
            return NODE_NONE;
        }
    }
    const struct entry *entry = &model->entries[victim];
    *find(model, entry->hash) = entry->next;
    if (type->evicted)
        type->evicted(model->policy, victim, entry->hash);
    return victim;
}

static node_id take_node(struct item_model *model, struct fault *fault)
{
    node_id node = model->free;
    if (node) {
        model->free = model->entries[node].next;
        return node;
    }
    if (model->fresh == model->limit)
        return evict(model, fault);
    if (model->fresh <= model->mask / 4 || grow_map(model))
        return model->fresh++;
    fault_record(fault, "out of memory; try fewer --items");
    return NODE_NONE;
}

static bool insert(struct item_model *model, uint64_t hash, struct fault *fault)
{
    node_id node = take_node(model, fault);
    if (!node)
        return false;
    model->entries[node].hash = hash;
    link_node(model, node);
    if (model->type->insert(model->policy, node, hash))
        model->type->commit(model->policy, &node, 1);
    return true;
}

static bool play_event(struct item_model *model, const struct event *event, struct fault *fault)
{
    node_id *link = find(model, event->hash), node = *link;
    enum trace_op op = event->op;
    model->run->requests += event->counted;
    if (!node) {
        model->run->misses += event->counted;
        return (op != TRACE_GET && op != TRACE_SET && op != TRACE_ADD) ||
               insert(model, event->hash, fault);
    }
    if (op == TRACE_DELETE) {
        model->type->remove(model->policy, node);
        *link = model->entries[node].next;
        model->entries[node].next = model->free;
        model->free = node;
    } else if (op == TRACE_SET || op == TRACE_REPLACE) {
        model->type->renew(model->policy, node);
    } else {
        model->type->hit(model->policy, node);
    }
    return true;
}

static bool item_play(void *context, const struct event *events, size_t count, struct fault *fault)
{
    struct item_model *model = context;
    for (size_t at = 0; at < count; at++) {
        if (at + 2 * PREFETCH_DISTANCE < count) {
            const struct event *ahead = &events[at + PREFETCH_DISTANCE];
            __builtin_prefetch(&model->buckets[ahead[PREFETCH_DISTANCE].hash & model->mask]);
            node_id node = model->buckets[ahead->hash & model->mask];
            __builtin_prefetch(&model->entries[node]);
            __builtin_prefetch((char *)model->nodes + node * model->type->node_size);
        }
        if (!play_event(model, &events[at], fault))
            return false;
        if (++model->played % MAINTAIN_EVERY == 0 && model->type->maintain)
            for (int slice = 0; slice < MAINTAIN_SLICES && model->type->maintain(model->policy);)
                slice++;
    }
    return true;
}

const struct model_type item_model = {item_footprint, item_create, item_play, item_destroy};
