#include <stdlib.h>
#include <string.h>

#include "cache/inspect.h"
#include "tools/sim/model.h"

enum {
    UPKEEP_EVERY = 256, /* requests, or sooner when the trace's clock has moved a tick */
    UPKEEP_TICK = NANOS_PER_SECOND / 10,
    UPKEEP_SLICES = 8,
    PROCESS_OVERHEAD = 8 << 20, /* about what the daemon takes beside its cache */
};

struct memory_model {
    struct run *run;
    struct clock clock;
    struct cache *cache;
    struct cache_session *session;
    char *zeros; /* the bytes of every value */
    int64_t nanos;
    uint64_t played;
    char key[CACHE_KEY_MAX];
};

static uint64_t memory_footprint(const struct run *run)
{
    return run->size * MEGABYTE;
}

static void memory_destroy(void *context)
{
    struct memory_model *model = context;
    if (model->cache) {
        struct cache_stats stats;
        cache_stats(model->cache, &stats);
        model->run->items = stats.total.items;
        model->run->evictions = stats.total.counters[CACHE_EVICTIONS];
        cache_destroy(model->cache);
    }
    free(model->zeros);
    free(model);
}

static void *memory_create(const struct settings *settings, struct run *run)
{
    struct memory_model *model = calloc(1, sizeof *model);
    if (!model)
        return NULL;
    model->run = run;
    clock_init(&model->clock, true);
    struct cache_config config = cache_config_default(&model->clock);
    config.limit = run->size * MEGABYTE;
    config.overhead = PROCESS_OVERHEAD;
    config.max_value = (uint32_t)MIN_OF(settings->max_value, config.limit / 2);
    config.growth_factor = run->factor;
    config.policy = run->policy;
    config.clock_max = (unsigned)settings->clock_max;
    config.favour = settings->favour;
    config.fixed_limit = config.manual_upkeep = true;
    config.seed = 1;
    model->zeros = calloc(1, config.max_value);
    model->cache = cache_create(&config);
    model->session = model->cache ? cache_session_create(model->cache) : NULL;
    if (model->zeros && model->session)
        return model;
    memory_destroy(model);
    return NULL;
}

static bool is_cached(struct memory_model *model, const struct cache_key *key)
{
    struct cache_read read;
    for (unsigned attempt = 0; cache_get(model->session, key, attempt, &read); attempt++) {
        if (cache_read_value(model->session, &read, NULL))
            return true;
    }
    return false;
}

static void store(struct memory_model *model, const struct cache_key *key,
                  const struct event *event, enum cache_store_mode mode)
{
    /* The model's key, which is made from a hash, may be longer than the real key. The value is
     * shortened by as much, so that the item has its real size. */
    uint32_t excess = MIN_OF(key->length - event->key_size, event->value_size);
    struct cache_store request = {
        .value = model->zeros,
        .length = event->value_size - excess,
        .expires = event->ttl ? cache_now(model->cache) + event->ttl : CACHE_NEVER,
        .mode = mode,
    };
    struct cache_stored stored;
    enum cache_result result = cache_store(model->session, key, &request, &stored);
    model->run->refused += result == CACHE_TOO_LARGE || result == CACHE_NO_MEMORY;
}

static void play_event(struct memory_model *model, const struct event *event)
{
    struct cache_key key;
    memcpy(model->key, &event->hash, sizeof event->hash);
    cache_key_init(model->session, &key, model->key, MAX_OF(event->key_size, sizeof event->hash));
    switch ((enum trace_op)event->op) {
    case TRACE_GET:
    case TRACE_PROBE:
        model->run->requests += event->counted;
        if (is_cached(model, &key))
            break;
        model->run->misses += event->counted;
        if (event->op == TRACE_GET)
            store(model, &key, event, CACHE_SET);
        break;
    case TRACE_SET:
        store(model, &key, event, CACHE_SET);
        break;
    case TRACE_ADD:
        store(model, &key, event, CACHE_ADD);
        break;
    case TRACE_REPLACE:
        store(model, &key, event, CACHE_REPLACE);
        break;
    case TRACE_DELETE:
        cache_delete(model->session, &key, &(struct cache_delete){0});
        break;
    }
}

static bool memory_play(void *context, const struct event *events, size_t count,
                        struct fault *fault)
{
    (void)fault;
    struct memory_model *model = context;
    for (const struct event *event = events; event < events + count; event++) {
        if (++model->played % UPKEEP_EVERY == 0 ||
            event->nanos / UPKEEP_TICK != model->nanos / UPKEEP_TICK) {
            clock_advance(&model->clock, event->nanos - model->nanos);
            model->nanos = event->nanos;
            for (int slice = 0; slice < UPKEEP_SLICES && cache_upkeep(model->cache);)
                slice++;
        }
        play_event(model, event);
    }
    return true;
}

const struct model_type memory_model = {memory_footprint, memory_create, memory_play,
                                        memory_destroy};
