#include "observe/shadows.h"

#include <stdlib.h>

enum {
    /* Most keys are in only some of the shadows. These are the nodes for ten keys. */
    OWN_POLICY_NODES = 36,
    OTHER_POLICY_NODES = 6,
    /* An instance of a policy with its first tables, for each stratum of each shadow. */
    INSTANCE_BYTES = 1536,
    ADAPTIVE_INSTANCE_BYTES = 4608,
    CLASSES_A_LARGE_STRATUM = 10, /* of items and of pieces, each with pages that are partly free */
    MISSES_REMEMBERED = 1024,
    REFILL_SECONDS = 5, /* after so long, a miss counts as unanswered */
    FREE_DIVISOR = 16,  /* this part of keys and nodes must be free after a clean-up */
};

/* Most misses and deletes are of keys that no shadow holds, and so cost little. */
#define SIZELESS_COST 0.2

/* A miss of a key that no shadow holds. Its size, and so its weight, shows only in the store that
 * answers it. */
struct open_miss {
    uint32_t fingerprint;
    uint16_t time;
    uint8_t level;
    bool open;
};

struct shadows {
    struct forecast_ring *ring;
    struct sampled_keys keys;
    struct shadow_nodes nodes[2]; /* of the cache's own policy, and of the other */
    struct shadow each[SHADOWS];
    double weights[FORECAST_STRATA];
    double requests[FORECAST_STRATA]; /* their cost lately, by the stratum that let them in */
    unsigned lowest, highest;         /* the strata in use that have those levels */
    uint32_t clock;
    cache_time next_expiry; /* no item expires earlier */
    cache_time swept_at;
    uint64_t sizes_seen[FOOTPRINT_SMALL_MAX / FOOTPRINT_STEP / 64]; /* a bit for each step */
    struct shadow_counts counts;
    struct open_miss misses[MISSES_REMEMBERED];
};

unsigned shadows_memory_percent(enum shadow_id id)
{
    return id <= SHADOW_MEMORY_400 ? 25u << id : 100;
}

const struct policy_type *shadows_other_policy(const struct policy_type *policy)
{
    const struct policy_type *adaptive = policy_find("nbq-adaptive");
    return policy == adaptive ? policy_find("nbq-clock") : adaptive;
}

static uint32_t plan_capacity(const struct policy_type *policy, size_t bytes)
{
    const struct policy_type *other = shadows_other_policy(policy);
    unsigned adaptive = other == policy_find("nbq-adaptive") ? 1 : SHADOWS - 1;
    size_t fixed = sizeof(struct shadows) +
                   (size_t)FORECAST_STRATA *
                       (adaptive * ADAPTIVE_INSTANCE_BYTES + (SHADOWS - adaptive) * INSTANCE_BYTES);
    size_t ten_keys = (size_t)10 * SAMPLED_KEY_BYTES +
                      OWN_POLICY_NODES * shadow_node_bytes(policy) +
                      OTHER_POLICY_NODES * shadow_node_bytes(other);
    size_t keys = (bytes - MIN_OF(fixed, bytes * 3 / 4)) / ten_keys * 10;
    return MIN_OF(keys, (UINT16_MAX - NODE_FIRST) / OWN_POLICY_NODES * 10);
}

struct shadows *shadows_create(const struct cache_config *config, struct forecast_ring *ring,
                               size_t bytes)
{
    struct shadows *shadows = calloc(1, sizeof *shadows);
    if (!shadows)
        return NULL;
    const struct policy_type *other = shadows_other_policy(config->policy);
    uint32_t capacity = plan_capacity(config->policy, bytes);
    if (!sampled_keys_init(&shadows->keys, capacity) ||
        !shadow_nodes_init(&shadows->nodes[0], config->policy, capacity / 10 * OWN_POLICY_NODES) ||
        !shadow_nodes_init(&shadows->nodes[1], other, capacity / 10 * OTHER_POLICY_NODES)) {
        shadows_destroy(shadows);
        return NULL;
    }
    shadows->ring = ring;
    shadows->next_expiry = UINT32_MAX;
    for (unsigned at = 0; at < FORECAST_STRATA; at++)
        shadows->weights[at] = 1;
    for (enum shadow_id id = 0; id < (enum shadow_id)SHADOWS; id++) {
        struct shadow *shadow = &shadows->each[id];
        *shadow = (struct shadow){.index = id,
                                  .config = *config,
                                  .keys = &shadows->keys,
                                  .nodes = &shadows->nodes[id == SHADOW_OTHER_POLICY],
                                  .weights = shadows->weights,
                                  .guide = shadow - (id == SHADOW_MEMORY_400)};
        shadow->config.limit = config->limit * shadows_memory_percent(id) / 100;
        shadow->config.policy = shadow->nodes->type;
        if (id == SHADOW_FINE_CLASSES)
            shadow->config.growth_factor = SHADOW_FINE_FACTOR;
        footprint_init(&shadow->footprint, &shadow->config);
    }
    shadows_maintain(shadows, config->limit, 0);
    return shadows;
}

void shadows_destroy(struct shadows *shadows)
{
    for (struct shadow *shadow = shadows->each; shadow < shadows->each + SHADOWS; shadow++)
        shadow_destroy(shadow);
    shadow_nodes_destroy(&shadows->nodes[0]);
    shadow_nodes_destroy(&shadows->nodes[1]);
    sampled_keys_destroy(&shadows->keys);
    free(shadows);
}

static unsigned level_of(const struct shadows *shadows, unsigned stratum)
{
    return load_relaxed(&shadows->ring->levels[stratum]);
}

static void find_extreme_levels(struct shadows *shadows)
{
    bool found = false;
    for (unsigned at = 0; at < FORECAST_STRATA; at++) {
        if (!shadows->keys.counts[at])
            continue;
        if (!found || level_of(shadows, at) < level_of(shadows, shadows->lowest))
            shadows->lowest = at;
        if (!found || level_of(shadows, at) > level_of(shadows, shadows->highest))
            shadows->highest = at;
        found = true;
    }
    forecast_ring_set_lowest(shadows->ring, level_of(shadows, shadows->lowest));
}

static void forget(struct shadows *shadows, struct sampled_key *key)
{
    for (struct shadow *shadow = shadows->each; shadow < shadows->each + SHADOWS; shadow++)
        shadow_remove(shadow, key);
    sampled_keys_release(&shadows->keys, key);
}

static void set_level(struct shadows *shadows, unsigned stratum, unsigned level)
{
    level = MIN_OF(level, FORECAST_LEVELS - 1u);
    double factor = shadows->weights[stratum] / forecast_weight(level);
    shadows->requests[stratum] *= factor;
    for (struct shadow *shadow = shadows->each; shadow < shadows->each + SHADOWS; shadow++)
        shadow_rescale(shadow, stratum, factor, shadows->clock);
    shadows->weights[stratum] = forecast_weight(level);
    store_relaxed(&shadows->ring->levels[stratum], level);
    for (uint32_t at = 1; at < shadows->keys.end; at++) {
        struct sampled_key *key = &shadows->keys.keys[at];
        if (key->size && key->level < level && forecast_stratum(key->size) == stratum)
            forget(shadows, key);
    }
    find_extreme_levels(shadows);
}

/* The stratum whose sampled keys each stand for the least, as a part of all keys and of all bytes.
 */
static unsigned best_sampled_stratum(const struct shadows *shadows)
{
    const struct sampled_keys *keys = &shadows->keys;
    double all_keys = 0, all_bytes = 0, least = 0;
    for (unsigned at = 0; at < FORECAST_STRATA; at++) {
        all_keys += keys->counts[at] * shadows->weights[at];
        all_bytes += (double)keys->sizes[at] * shadows->weights[at];
    }
    unsigned best = FORECAST_STRATA;
    for (unsigned at = 0; at < FORECAST_STRATA; at++) {
        if (keys->counts[at] < keys->count / (4 * FORECAST_STRATA) + 1)
            continue; /* to thin it would free next to nothing */
        double size = (double)keys->sizes[at] / keys->counts[at];
        double part = shadows->weights[at] * (1 / all_keys + size / all_bytes);
        if (best == FORECAST_STRATA || part < least) {
            best = at;
            least = part;
        }
    }
    return best;
}

/* Whether this part of all keys and nodes is free, and enough for one more key. */
static bool has_room(const struct shadows *shadows, double part)
{
    bool room = shadows->keys.count < shadows->keys.capacity * (1 - part);
    for (unsigned at = 0; at < COUNT_OF(shadows->nodes); at++)
        room &= shadows->nodes[at].used + SHADOWS < shadows->nodes[at].capacity * (1 - part);
    return room;
}

static void purge(struct shadows *shadows)
{
    for (struct shadow *shadow = shadows->each; shadow < shadows->each + SHADOWS; shadow++)
        shadow_maintain(shadow, true);
}

void shadows_flush(struct shadows *shadows)
{
    for (uint32_t at = 1; at < shadows->keys.end; at++)
        if (shadows->keys.keys[at].size)
            forget(shadows, &shadows->keys.keys[at]);
    purge(shadows);
}

static bool make_room_for_key(struct shadows *shadows)
{
    if (likely(has_room(shadows, 0)))
        return true;
    for (purge(shadows); !has_room(shadows, 1.0 / FREE_DIVISOR); purge(shadows)) {
        unsigned stratum = best_sampled_stratum(shadows);
        if (stratum == FORECAST_STRATA || level_of(shadows, stratum) == FORECAST_LEVELS - 1)
            break;
        set_level(shadows, stratum, level_of(shadows, stratum) + 1);
    }
    return has_room(shadows, 0);
}

void shadows_thin(struct shadows *shadows, unsigned steps)
{
    double all = 0;
    for (unsigned at = 0; at < FORECAST_STRATA; at++)
        all += shadows->requests[at];
    double wanted = all / forecast_weight(MIN_OF(steps, FORECAST_LEVELS - 1u)) * 1.001;
    while (all > wanted) {
        unsigned busiest = 0;
        for (unsigned at = 1; at < FORECAST_STRATA; at++)
            busiest = shadows->requests[at] > shadows->requests[busiest] ? at : busiest;
        if (level_of(shadows, busiest) == FORECAST_LEVELS - 1)
            break;
        all -= shadows->requests[busiest];
        set_level(shadows, busiest, level_of(shadows, busiest) + 1);
        all += shadows->requests[busiest];
    }
}

void shadows_thicken(struct shadows *shadows)
{
    purge(shadows);
    if (!has_room(shadows, 0.6))
        return;
    for (unsigned at = 0; at < FORECAST_STRATA; at++)
        if (level_of(shadows, at))
            set_level(shadows, at, level_of(shadows, at) - 1);
}

/* Misses of all sizes are sampled only down to the highest level. */
static void close_unanswered(struct shadows *shadows, struct open_miss *miss)
{
    if (miss->open && miss->level >= level_of(shadows, shadows->highest))
        shadows->counts.unanswered += shadows->weights[shadows->highest];
    miss->open = false;
}

static void open_miss(struct shadows *shadows, const struct sampled_request *request)
{
    struct open_miss *miss = &shadows->misses[request->fingerprint % MISSES_REMEMBERED];
    close_unanswered(shadows, miss);
    *miss = (struct open_miss){request->fingerprint, (uint16_t)request->now, request->level, true};
}

static bool answers_open_miss(struct shadows *shadows, const struct sampled_request *request)
{
    struct open_miss *miss = &shadows->misses[request->fingerprint % MISSES_REMEMBERED];
    bool answers = miss->open && miss->fingerprint == request->fingerprint;
    miss->open &= !answers;
    return answers;
}

static void note_expiry(struct shadows *shadows, cache_time expires)
{
    if (expires != CACHE_NEVER)
        shadows->next_expiry = MIN_OF(shadows->next_expiry, expires);
}

static void remember_ttl(struct sampled_key *key, const struct sampled_request *request)
{
    key->ttl = request->expires == CACHE_NEVER ? 0 : request->expires - request->now;
}

/* Gives the key the request's size, and returns it; if it is new or changes stratum, a new one. */
static struct sampled_key *prepare_key(struct shadows *shadows, struct sampled_key *key,
                                       const struct sampled_request *request)
{
    if (key && forecast_stratum(key->size) != forecast_stratum(request->size)) {
        forget(shadows, key);
        key = NULL;
    }
    if (!key) {
        key = sampled_keys_add(&shadows->keys, request);
        remember_ttl(key, request);
        if (shadows->keys.counts[forecast_stratum(key->size)] == 1)
            find_extreme_levels(shadows);
    } else if (key->size != request->size) {
        for (struct shadow *shadow = shadows->each; shadow < shadows->each + SHADOWS; shadow++)
            shadow_resize(shadow, key, request->size);
        sampled_keys_resize(&shadows->keys, key, request->size);
    }
    unsigned step = (key->size - 1) / FOOTPRINT_STEP;
    if (key->size <= FOOTPRINT_SMALL_MAX)
        shadows->sizes_seen[step / 64] |= UINT64_C(1) << step % 64;
    return key;
}

/* Returns a bit for each shadow that misses. */
static unsigned read_key(struct shadows *shadows, struct sampled_key *key, cache_time now)
{
    double weight = shadows->weights[forecast_stratum(key->size)];
    unsigned missed = 0;
    for (struct shadow *shadow = shadows->each; shadow < shadows->each + SHADOWS; shadow++) {
        if (shadow_holds(shadow, key, now)) {
            shadow_hit(shadow, key);
        } else {
            shadow_miss(shadow, key, shadows->clock);
            shadows->counts.misses[shadow->index] += weight;
            missed |= 1u << shadow->index;
        }
    }
    return missed;
}

/* Inserts the key into these shadows. It may be evicted again, and forgotten, at once. */
static void fill(struct shadows *shadows, struct sampled_key *key, unsigned which, cache_time now)
{
    cache_time expires =
        key->ttl ? (cache_time)MIN_OF((uint64_t)now + key->ttl, UINT32_MAX) : CACHE_NEVER;
    note_expiry(shadows, expires);
    for (struct shadow *shadow = shadows->each; shadow < shadows->each + SHADOWS; shadow++)
        if (which >> shadow->index & 1)
            shadow_insert(shadow, key, expires, shadows->clock);
    sampled_keys_release(&shadows->keys, key);
    for (struct shadow *shadow = shadows->each; shadow < shadows->each + SHADOWS; shadow++)
        if (which >> shadow->index & 1)
            shadow_make_room(shadow, shadows->clock);
}

/* The real cache has a key that not even the largest shadow has only if the shadows did not see it
 * come: it was loaded at the start, or not sampled then. That is no miss. */
static void play_hit(struct shadows *shadows, struct sampled_key *key,
                     const struct sampled_request *request)
{
    shadows->counts.reads++;
    bool known = key && forecast_stratum(key->size) == forecast_stratum(request->size);
    shadows->counts.unseen_hits += !known;
    key = prepare_key(shadows, key, request);
    key->awaits_refill = false;
    unsigned missed = known ? read_key(shadows, key, request->now) : (1u << SHADOWS) - 1;
    if (request->kind == SAMPLED_TOUCH) {
        remember_ttl(key, request);
        note_expiry(shadows, request->expires);
        for (struct shadow *shadow = shadows->each; shadow < shadows->each + SHADOWS; shadow++)
            if (!(missed >> shadow->index & 1))
                shadow_set_expires(shadow, key, request->expires);
    }
    if (missed)
        fill(shadows, key, missed, request->now);
}

/* Those that miss too are filled when the application's store comes. */
static void play_miss(struct shadows *shadows, struct sampled_key *key,
                      const struct sampled_request *request)
{
    shadows->counts.reads++;
    bool held = false;
    for (struct shadow *shadow = shadows->each; shadow < shadows->each + SHADOWS; shadow++)
        held |= key && shadow_holds(shadow, key, request->now);
    if (held) {
        read_key(shadows, key, request->now);
        key->awaits_refill = true;
        return;
    }
    if (key)
        sampled_keys_release(&shadows->keys, key);
    open_miss(shadows, request);
}

static void play_store(struct shadows *shadows, struct sampled_key *key,
                       const struct sampled_request *request)
{
    if (answers_open_miss(shadows, request))
        for (unsigned at = 0; at < SHADOWS; at++)
            shadows->counts.misses[at] += shadows->weights[forecast_stratum(request->size)];
    key = prepare_key(shadows, key, request);
    bool refill = key->awaits_refill, sets_expiry = request->kind == SAMPLED_STORE;
    key->awaits_refill = false;
    if (sets_expiry)
        remember_ttl(key, request);
    unsigned absent = 0;
    for (struct shadow *shadow = shadows->each; shadow < shadows->each + SHADOWS; shadow++) {
        if (!shadow_holds(shadow, key, request->now)) {
            absent |= 1u << shadow->index;
        } else if (!refill) {
            shadow_hit(shadow, key);
            if (sets_expiry)
                shadow_set_expires(shadow, key, request->expires);
        }
    }
    fill(shadows, key, absent, request->now);
}

void shadows_play(struct shadows *shadows, const struct sampled_request *request)
{
    unsigned stratum = request->size ? forecast_stratum(request->size) : shadows->lowest;
    shadows->requests[stratum] += request->size ? 1 : SIZELESS_COST;
    shadows->clock++;
    /* Making room may raise the level, and so may have anything since the worker looked. */
    if ((request->size && !make_room_for_key(shadows)) ||
        request->level < level_of(shadows, stratum))
        return;
    struct sampled_key *key = sampled_keys_find(&shadows->keys, request->fingerprint);
    if (request->kind == SAMPLED_MISS) {
        play_miss(shadows, key, request);
    } else if (request->kind == SAMPLED_DELETE ||
               (request->expires != CACHE_NEVER && request->expires <= request->now)) {
        if (key)
            forget(shadows, key);
    } else if (request->kind == SAMPLED_HIT || request->kind == SAMPLED_TOUCH) {
        play_hit(shadows, key, request);
    } else {
        play_store(shadows, key, request);
    }
}

/* The real cache reclaims expired items before it evicts live ones. */
static void drop_expired(struct shadows *shadows, cache_time now)
{
    shadows->next_expiry = UINT32_MAX;
    for (uint32_t at = 1; at < shadows->keys.end; at++) {
        struct sampled_key *key = &shadows->keys.keys[at];
        if (!key->size)
            continue;
        for (struct shadow *shadow = shadows->each; shadow < shadows->each + SHADOWS; shadow++)
            if (shadow_holds(shadow, key, now))
                note_expiry(shadows, shadow_expires(shadow, key));
        sampled_keys_release(&shadows->keys, key);
    }
}

static unsigned classes_in_use(const struct shadows *shadows, const struct footprint *footprint)
{
    unsigned classes = 0, last = 0;
    for (unsigned step = 0; step < FOOTPRINT_SMALL_MAX / FOOTPRINT_STEP; step++) {
        if (shadows->sizes_seen[step / 64] >> step % 64 & 1) {
            classes += footprint->chunk_sizes[step + 1] != last;
            last = footprint->chunk_sizes[step + 1];
        }
    }
    for (unsigned at = forecast_stratum(FOOTPRINT_SMALL_MAX + 1); at < FORECAST_STRATA; at++)
        classes += shadows->keys.counts[at] ? CLASSES_A_LARGE_STRATUM : 0;
    return classes;
}

void shadows_maintain(struct shadows *shadows, uint64_t limit, cache_time now)
{
    for (struct shadow *shadow = shadows->each; shadow < shadows->each + SHADOWS; shadow++)
        shadow_maintain(shadow, false);
    if (now && now == shadows->swept_at)
        return;
    shadows->swept_at = now;
    if (shadows->next_expiry <= now)
        drop_expired(shadows, now);
    for (struct shadow *shadow = shadows->each; shadow < shadows->each + SHADOWS; shadow++) {
        shadow->room = (double)footprint_room(&shadow->footprint, &shadow->config,
                                              limit * shadows_memory_percent(shadow->index) / 100,
                                              classes_in_use(shadows, &shadow->footprint));
        shadow_make_room(shadow, shadows->clock);
    }
    for (unsigned at = 0; at < MISSES_REMEMBERED; at++)
        if ((uint16_t)(now - shadows->misses[at].time) > REFILL_SECONDS)
            close_unanswered(shadows, &shadows->misses[at]);
    for (unsigned at = 0; at < FORECAST_STRATA; at++)
        shadows->requests[at] /= 2;
    find_extreme_levels(shadows);
}

const struct shadow_counts *shadows_counts(const struct shadows *shadows)
{
    return &shadows->counts;
}

uint32_t shadows_keys(const struct shadows *shadows)
{
    return shadows->keys.count;
}
