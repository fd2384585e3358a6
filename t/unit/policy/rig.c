#include "unit/policy/rig.h"

#include <stdlib.h>

#include "base/random.h"
#include "policy/thread.h"

void rig_open(struct rig *rig, const struct policy_type *type, size_t items, unsigned clock_max)
{
    rig_open_for(rig, type, items, clock_max, 2);
}

void rig_open_for(struct rig *rig, const struct policy_type *type, size_t items, unsigned clock_max,
                  unsigned threads)
{
    size_t bytes = (rig_node(items) * type->node_size / CACHE_LINE + 1) * CACHE_LINE;
    *rig = (struct rig){.type = type, .nodes = aligned_alloc(CACHE_LINE, bytes), .items = items};
    require(rig->nodes);
    memset(rig->nodes, 0, bytes);
    struct policy_config config = {
        .nodes = rig->nodes,
        .instance = 1,
        .max_items = items,
        .max_items_total = items,
        .threads = threads,
        .clock_max = clock_max,
        .budget = &rig->budget,
    };
    config.sibling = rig->policy = type->create(&config);
    config.instance = POLICY_INSTANCES_MAX - 1;
    rig->other = type->create(&config);
    require(rig->policy && rig->other);
}

void rig_close(struct rig *rig)
{
    ck_assert_int_eq(rig->budget.used, rig_stats(rig->policy).bytes + rig_stats(rig->other).bytes);
    rig->type->destroy(rig->other);
    rig->type->destroy(rig->policy);
    free(rig->nodes);
    ck_assert_int_eq(rig->budget.used, 0);
}

uint64_t rig_hash(uint64_t key)
{
    return random_next(&key);
}

struct node_header *rig_header(const struct rig *rig, node_id node)
{
    return (struct node_header *)(rig->nodes + node * rig->type->node_size);
}

struct policy_stats rig_stats(const struct policy *policy)
{
    struct policy_stats stats;
    policy->type->stats(policy, &stats);
    return stats;
}

bool rig_is_idle(const struct policy *policy, node_id node)
{
    return !policy->type->is_idle || policy->type->is_idle(policy, node);
}

/* Whole words at a time, as the kernel would replace a page under a late reader. */
void rig_zero(const struct rig *rig, node_id node)
{
    _Atomic uint32_t *words = (_Atomic uint32_t *)rig_header(rig, node);
    for (size_t i = 0; i < rig->type->node_size / sizeof *words; i++)
        store_relaxed(&words[i], 0);
}

void rig_insert(struct policy *policy, node_id node, uint64_t key)
{
    if (policy->type->insert(policy, node, rig_hash(key)))
        policy->type->commit(policy, &node, 1);
}

void rig_fill(struct policy *policy, size_t count)
{
    for (size_t i = 0; i < count; i++)
        rig_insert(policy, rig_node(i), i);
}

size_t rig_evict(struct policy *policy, node_id *victims, size_t wanted)
{
    for (;;) {
        uint64_t dead_nodes = policy->type->purge ? rig_stats(policy).dead_nodes : 0;
        size_t found = policy->type->evict(policy, victims, wanted);
        require(found <= wanted);
        if (found > 0 || rig_stats(policy).dead_nodes == dead_nodes)
            return found;
    }
}

node_id rig_victim(struct policy *policy)
{
    node_id victim;
    return rig_evict(policy, &victim, 1) ? victim : NODE_NONE;
}

size_t rig_replay(struct rig *rig, const uint32_t *trace, size_t length, size_t keys, size_t batch,
                  uint32_t *victims)
{
    const struct policy_type *type = rig->type;
    node_id *node_of = calloc(keys, sizeof *node_of);
    uint32_t *key_of = calloc(rig_node(rig->items), sizeof *key_of);
    require(node_of && key_of);
    node_id evicted[POLICY_BATCH_MAX], pending[POLICY_BATCH_MAX];
    size_t misses = 0, evicted_count = 0, taken = 0, pending_count = 0;

    for (size_t i = 0; i < length; i++) {
        if (type->maintain && i % 64 == 0)
            type->maintain(rig->policy);
        if (rig->thread_at)
            thread_own_number = rig->thread_at(i);
        if (node_of[trace[i]]) {
            type->hit(rig->policy, node_of[trace[i]]);
            continue;
        }
        if (misses >= rig->items && taken == evicted_count) {
            evicted_count = type->evict(rig->policy, evicted, batch);
            require(evicted_count > 0);
            for (size_t j = taken = 0; j < evicted_count; j++) {
                node_of[key_of[evicted[j]]] = NODE_NONE;
                if (type->evicted)
                    type->evicted(rig->policy, evicted[j], rig_hash(key_of[evicted[j]]));
                if (victims)
                    *victims++ = key_of[evicted[j]];
            }
        }
        node_id node = misses < rig->items ? rig_node(misses) : evicted[taken++];
        misses++;
        node_of[trace[i]] = node;
        key_of[node] = trace[i];
        if (type->insert(rig->policy, node, rig_hash(trace[i])))
            pending[pending_count++] = node;
        if (pending_count == batch) {
            type->commit(rig->policy, pending, pending_count);
            pending_count = 0;
        }
    }
    free(node_of);
    free(key_of);
    return misses;
}
