#include "tools/sim/survey.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cache/cache.h"

enum {
    SLOTS = 1 << 18,
    SIZES_PICKED = 7,
    ITEM_OVERHEAD = 12 + 12 + 8, /* header, node and index slot, under the default policy */
};

struct sampled {
    uint64_t hash; /* 0 is a free slot */
    uint64_t bytes;
};

/* Holds the keys whose hashes are at most UINT64_MAX >> level. When that is too many, the level
 * rises and half of them go. */
struct survey {
    struct run *run;
    uint64_t max_value;
    unsigned level;
    size_t count;
    struct sampled slots[SLOTS];
    struct sampled old_slots[SLOTS];
};

static uint64_t survey_footprint(const struct run *run)
{
    (void)run;
    return sizeof(struct survey);
}

static void *survey_create(const struct settings *settings, struct run *run)
{
    struct survey *survey = calloc(1, sizeof *survey);
    if (survey) {
        survey->run = run;
        survey->max_value = settings->max_value;
    }
    return survey;
}

static void sample(struct survey *survey, struct sampled key)
{
    if (!key.hash || key.hash > UINT64_MAX >> survey->level)
        return;
    size_t at = key.hash % SLOTS;
    while (survey->slots[at].hash && survey->slots[at].hash != key.hash)
        at = (at + 1) % SLOTS;
    survey->count += !survey->slots[at].hash;
    survey->slots[at] = (struct sampled){key.hash, MAX_OF(key.bytes, survey->slots[at].bytes)};
}

static bool survey_play(void *context, const struct event *events, size_t count,
                        struct fault *fault)
{
    (void)fault;
    struct survey *survey = context;
    for (const struct event *event = events; event < events + count; event++) {
        uint64_t value_size = event->value_size <= survey->max_value ? event->value_size : 0;
        sample(survey, (struct sampled){event->hash, event->key_size + value_size});
        if (survey->count <= SLOTS / 2)
            continue;
        memcpy(survey->old_slots, survey->slots, sizeof survey->slots);
        memset(survey->slots, 0, sizeof survey->slots);
        survey->count = 0;
        survey->level++;
        for (size_t at = 0; at < SLOTS; at++)
            sample(survey, survey->old_slots[at]);
    }
    return true;
}

static void survey_destroy(void *context)
{
    struct survey *survey = context;
    survey->run->items = (uint64_t)survey->count << survey->level;
    for (size_t at = 0; at < SLOTS; at++)
        survey->run->size += survey->slots[at].bytes << survey->level;
    free(survey);
}

const struct model_type survey_model = {survey_footprint, survey_create, survey_play,
                                        survey_destroy};

/* Appends a size, and drops the smallest if there would be more than SIZES_PICKED. */
static void pick(struct number_list *sizes, uint64_t size)
{
    if (sizes->count == SIZES_PICKED)
        memmove(sizes->values, sizes->values + 1, --sizes->count * sizeof *sizes->values);
    sizes->values[sizes->count++] = (double)size;
}

void survey_pick_items(const struct run *survey, struct number_list *items)
{
    /* 1, 2, 5, 10... A cache that holds every key cannot tell policies apart. */
    uint64_t most = MIN_OF(survey->items * 2 / 3, (uint64_t)SETTINGS_ITEMS_MAX);
    for (uint64_t size = 1, step = 0; size == 1 || size <= most; step++) {
        pick(items, size);
        size = step % 3 == 1 ? size / 2 * 5 : size * 2;
    }
}

void survey_pick_megabytes(const struct run *survey, struct number_list *megabytes)
{
    /* Up to a size that holds everything, with what slab classes waste, if this machine can. */
    uint64_t enough = (survey->size + survey->items * ITEM_OVERHEAD) / 4 * 5;
    uint64_t machine = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    enough = MIN_OF(enough, machine / 4);
    for (uint64_t bytes = CACHE_LIMIT_MIN;; bytes *= 2) {
        pick(megabytes, bytes / MEGABYTE);
        if (bytes >= enough)
            return;
    }
}
