#include "observe/shadow.h"

#include <assert.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#define HITS_KEPT 50.0 /* older evidence fades once there are so many hits on ghosts */

enum {
    /* A victim is marked with its generation, as SHADOW_EVICTED and the numbers after it. */
    GENERATIONS = NODE_FIRST - SHADOW_EVICTED,
    GENERATION_DIVISOR = 5, /* a generation is this part of the stratum's items, */
    GENERATION_EXTRA = 4,   /* and so many more */
    UNTRIED_TIME_A_KEY = 4,
};

size_t shadow_node_bytes(const struct policy_type *type)
{
    return type->node_size + sizeof(uint16_t);
}

bool shadow_nodes_init(struct shadow_nodes *nodes, const struct policy_type *type,
                       uint32_t capacity)
{
    assert(capacity + NODE_FIRST <= UINT16_MAX);
    size_t count = capacity + NODE_FIRST;
    size_t bytes = (count * type->node_size / CACHE_LINE + 1) * CACHE_LINE;
    *nodes = (struct shadow_nodes){.type = type,
                                   .array = aligned_alloc(CACHE_LINE, bytes),
                                   .owners = calloc(count, sizeof *nodes->owners),
                                   .capacity = capacity,
                                   .end = NODE_FIRST,
                                   .budget.limit = INT64_MAX};
    if (nodes->array)
        memset(nodes->array, 0, bytes);
    return nodes->array && nodes->owners;
}

void shadow_nodes_destroy(struct shadow_nodes *nodes)
{
    if (nodes->first)
        nodes->type->destroy(nodes->first);
    free(nodes->array);
    free(nodes->owners);
}

void shadow_destroy(struct shadow *shadow)
{
    for (unsigned at = 0; at < FORECAST_STRATA; at++) {
        struct policy *policy = shadow->strata[at].policy;
        if (policy && policy != shadow->nodes->first)
            policy->type->destroy(policy);
    }
}

static void push_node(struct shadow_nodes *nodes, uint16_t *list, node_id node)
{
    nodes->owners[node] = *list;
    *list = node;
}

static node_id pop_node(struct shadow_nodes *nodes, uint16_t *list)
{
    node_id node = *list;
    *list = nodes->owners[node];
    return node;
}

static void free_node(struct shadow_nodes *nodes, node_id node)
{
    push_node(nodes, &nodes->free, node);
    nodes->used--;
}

/* The real cache keeps a time of last use in a node's header. A shadow keeps the expiry time. */
static _Atomic uint32_t *expiry_of(const struct shadow *shadow, const struct sampled_key *key)
{
    const struct shadow_nodes *nodes = shadow->nodes;
    assert(key->nodes[shadow->index] >= NODE_FIRST);
    char *node = nodes->array + key->nodes[shadow->index] * nodes->type->node_size;
    return &((struct node_header *)node)->last_use;
}

cache_time shadow_expires(const struct shadow *shadow, const struct sampled_key *key)
{
    return load_relaxed(expiry_of(shadow, key));
}

void shadow_set_expires(struct shadow *shadow, const struct sampled_key *key, cache_time expires)
{
    store_relaxed(expiry_of(shadow, key), expires);
}

static struct shadow_stratum *stratum_of(struct shadow *shadow, const struct sampled_key *key)
{
    return &shadow->strata[forecast_stratum(key->size)];
}

static uint64_t hash_of(const struct sampled_key *key)
{
    return (uint64_t)key->fingerprint << 32 | key->fingerprint;
}

bool shadow_holds(struct shadow *shadow, struct sampled_key *key, cache_time now)
{
    if (key->nodes[shadow->index] < NODE_FIRST)
        return false;
    cache_time expires = shadow_expires(shadow, key);
    if (likely(expires == CACHE_NEVER || expires > now))
        return true;
    shadow_remove(shadow, key);
    return false;
}

void shadow_hit(struct shadow *shadow, const struct sampled_key *key)
{
    shadow->nodes->type->hit(stratum_of(shadow, key)->policy, key->nodes[shadow->index]);
}

static double exposure_since(const struct shadow_stratum *stratum, uint32_t clock)
{
    return (double)(stratum->ghosts[0] + stratum->ghosts[1]) * (clock - stratum->exposed_at);
}

/* Brings the exposure up to date. */
static void expose(struct shadow_stratum *stratum, uint32_t clock)
{
    double more = exposure_since(stratum, clock);
    stratum->exposed_at = clock;
    stratum->exposure += more;
    if (more > 0)
        stratum->usual_items += (stratum->items - stratum->usual_items) * more / stratum->exposure;
}

/* Left as it is, the evidence of the larger sample would long outweigh the new. The stratum would
 * seem to have shrunk, and so to earn more, and would take the memory of the others. */
void shadow_rescale(struct shadow *shadow, unsigned at, double factor, uint32_t clock)
{
    struct shadow_stratum *stratum = &shadow->strata[at];
    expose(stratum, clock);
    stratum->usual_items *= factor;
    stratum->hits *= factor;
    stratum->exposure *= factor;
}

/* Returns whether the key was a ghost. */
static bool end_ghost(struct shadow *shadow, struct sampled_key *key)
{
    struct shadow_stratum *stratum = stratum_of(shadow, key);
    unsigned mark = key->nodes[shadow->index];
    key->nodes[shadow->index] = SHADOW_ABSENT;
    unsigned age = (stratum->generation + GENERATIONS - (mark - SHADOW_EVICTED)) % GENERATIONS;
    if (mark == SHADOW_ABSENT || age > 1 || !stratum->ghosts[age])
        return false;
    stratum->ghosts[age]--;
    return true;
}

void shadow_miss(struct shadow *shadow, struct sampled_key *key, uint32_t clock)
{
    if (key->nodes[shadow->index] == SHADOW_ABSENT)
        return;
    struct shadow_stratum *stratum = stratum_of(shadow, key);
    expose(stratum, clock);
    if (end_ghost(shadow, key) && ++stratum->hits > HITS_KEPT) {
        stratum->hits *= 0.75;
        stratum->exposure *= 0.75;
    }
}

static struct policy *create_policy(struct shadow *shadow, unsigned stratum)
{
    struct shadow_nodes *nodes = shadow->nodes;
    struct policy_config config = {
        .nodes = nodes->array,
        .instance = 1 + shadow->index * FORECAST_STRATA + stratum,
        .sibling = nodes->first,
        .max_items = shadow->keys->capacity,
        .max_items_total = nodes->capacity,
        .threads = 1,
        .clock_max = shadow->config.clock_max,
        .budget = &nodes->budget,
    };
    struct policy *policy = nodes->type->create(&config);
    if (!nodes->first)
        nodes->first = policy;
    return policy;
}

void shadow_insert(struct shadow *shadow, struct sampled_key *key, cache_time expires,
                   uint32_t clock)
{
    struct shadow_nodes *nodes = shadow->nodes;
    struct shadow_stratum *stratum = stratum_of(shadow, key);
    assert(key->nodes[shadow->index] < NODE_FIRST && nodes->used < nodes->capacity);
    if (!stratum->policy)
        stratum->policy = create_policy(shadow, forecast_stratum(key->size));
    if (!stratum->policy || key->size > shadow->room / 2)
        return;
    end_ghost(shadow, key);
    nodes->used += !stratum->dead;
    node_id node = stratum->dead ? pop_node(nodes, &stratum->dead)
                   : nodes->free ? pop_node(nodes, &nodes->free)
                                 : nodes->end++;
    nodes->owners[node] = key - shadow->keys->keys;
    key->nodes[shadow->index] = node;
    shadow_set_expires(shadow, key, expires);
    if (nodes->type->insert(stratum->policy, node, hash_of(key)))
        nodes->type->commit(stratum->policy, &node, 1);

    if (!stratum->items && !stratum->exposure)
        stratum->filled_at = clock;
    stratum->items++;
    stratum->bytes += footprint_bytes(&shadow->footprint, key->size);
    if (stratum->items % 16 == 1) {
        double bytes = (double)stratum->bytes / stratum->items;
        stratum->hit_value_a_byte = footprint_hit_value(&shadow->config, (uint32_t)bytes) / bytes;
    }
}

void shadow_resize(struct shadow *shadow, const struct sampled_key *key, uint32_t size)
{
    assert(forecast_stratum(size) == forecast_stratum(key->size));
    if (key->nodes[shadow->index] < NODE_FIRST)
        return;
    stratum_of(shadow, key)->bytes += (uint64_t)footprint_bytes(&shadow->footprint, size) -
                                      footprint_bytes(&shadow->footprint, key->size);
}

static void take_out(struct shadow *shadow, struct sampled_key *key, uint16_t mark)
{
    struct shadow_stratum *stratum = stratum_of(shadow, key);
    stratum->items--;
    stratum->bytes -= footprint_bytes(&shadow->footprint, key->size);
    key->nodes[shadow->index] = mark;
}

void shadow_remove(struct shadow *shadow, struct sampled_key *key)
{
    struct shadow_nodes *nodes = shadow->nodes;
    struct shadow_stratum *stratum = stratum_of(shadow, key);
    node_id node = key->nodes[shadow->index];
    if (node < NODE_FIRST) {
        end_ghost(shadow, key);
        return;
    }
    nodes->type->remove(stratum->policy, node);
    take_out(shadow, key, SHADOW_ABSENT);
    if (nodes->type->is_idle)
        push_node(nodes, &stratum->dead, node);
    else
        free_node(nodes, node);
}

static double bytes_held(const struct shadow *shadow)
{
    double bytes = 0;
    for (unsigned at = 0; at < FORECAST_STRATA; at++)
        bytes += (double)shadow->strata[at].bytes * shadow->weights[at];
    return bytes;
}

/* What a byte at the stratum's margin earns. It counts one hit more than it has seen, over twice
 * the time since it got items, so that a new stratum is not the first to be evicted from. A stratum
 * that has shrunk since its ghosts were hit has hotter items at its margin. */
static double worth_of(const struct shadow *shadow, unsigned at, uint32_t clock)
{
    const struct shadow_stratum *own = &shadow->strata[at], *guide = &shadow->guide->strata[at];
    if (guide->exposure == 0)
        guide = own;
    double untried = 2 * MIN_OF(clock - guide->filled_at + 1.0,
                                (double)UNTRIED_TIME_A_KEY * shadow->keys->count);
    double exposure = guide->exposure + exposure_since(guide, clock) + untried;
    double shrinkage = guide->exposure > 0 ? (guide->usual_items + 1) / (own->items + 1) : 1;
    return (guide->hits + 1) / exposure * shrinkage * shrinkage * own->hit_value_a_byte;
}

static struct shadow_stratum *poorest_stratum(struct shadow *shadow, uint32_t clock)
{
    unsigned poorest = 0;
    double least = INFINITY;
    for (unsigned at = 0; at < FORECAST_STRATA; at++) {
        double worth = shadow->strata[at].items ? worth_of(shadow, at, clock) : INFINITY;
        if (worth < least) {
            least = worth;
            poorest = at;
        }
    }
    return &shadow->strata[poorest];
}

static bool evict(struct shadow *shadow, struct shadow_stratum *stratum, uint32_t clock)
{
    struct shadow_nodes *nodes = shadow->nodes;
    node_id node;
    if (!nodes->type->evict(stratum->policy, &node, 1))
        return false;
    struct sampled_key *key = &shadow->keys->keys[nodes->owners[node]];
    if (nodes->type->evicted)
        nodes->type->evicted(stratum->policy, node, hash_of(key));
    expose(stratum, clock);
    if (++stratum->generation_evictions > stratum->items / GENERATION_DIVISOR + GENERATION_EXTRA) {
        stratum->generation = (stratum->generation + 1) % GENERATIONS;
        stratum->generation_evictions = 1;
        stratum->ghosts[1] = stratum->ghosts[0];
        stratum->ghosts[0] = 0;
    }
    stratum->ghosts[0]++;
    take_out(shadow, key, SHADOW_EVICTED + stratum->generation);
    free_node(nodes, node);
    sampled_keys_release(shadow->keys, key);
    return true;
}

void shadow_make_room(struct shadow *shadow, uint32_t clock)
{
    /* A sweep that meets only dead nodes finds no victim. The next call makes up for that. */
    while (bytes_held(shadow) > shadow->room) {
        struct shadow_stratum *stratum = poorest_stratum(shadow, clock);
        if (!evict(shadow, stratum, clock))
            break;
    }
}

static void purge_dead(struct shadow_nodes *nodes, struct shadow_stratum *stratum)
{
    struct policy_stats stats;
    nodes->type->stats(stratum->policy, &stats);
    nodes->type->purge(stratum->policy, stratum->items + stats.dead_nodes);
    uint16_t remaining = NODE_NONE;
    while (stratum->dead) {
        node_id node = pop_node(nodes, &stratum->dead);
        if (nodes->type->is_idle(stratum->policy, node))
            free_node(nodes, node);
        else
            push_node(nodes, &remaining, node);
    }
    stratum->dead = remaining;
}

void shadow_maintain(struct shadow *shadow, bool purge)
{
    for (unsigned at = 0; at < FORECAST_STRATA; at++) {
        struct shadow_stratum *stratum = &shadow->strata[at];
        if (purge && stratum->dead)
            purge_dead(shadow->nodes, stratum);
        if (stratum->policy && stratum->policy->type->maintain)
            stratum->policy->type->maintain(stratum->policy);
    }
}
