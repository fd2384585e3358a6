#include "cache/reclaim/ages.h"

#include <stdlib.h>

enum {
    SAMPLE_SIZE = 64,
    SAMPLE_TRIES = 2 * SAMPLE_SIZE,
    /* A sample serves for an eighth of the age that it found, within these bounds. */
    SAMPLE_TICKS_MIN = 2,
    SAMPLE_TICKS_MAX = TICKS_PER_SECOND / 2,
    SLACK_TICKS = 2 * SAMPLE_TICKS_MIN,
};

static size_t sample_uses(struct table *table, struct slab_class *class, uint64_t *random,
                          uint32_t *uses)
{
    node_id nodes[SAMPLE_SIZE];
    size_t found = 0;
    for (unsigned tries = 0; tries < SAMPLE_TRIES && found < SAMPLE_SIZE; tries++) {
        node_id node = slab_sample(&table->slabs, class, random);
        if (node) {
            __builtin_prefetch(table_last_use(table, node));
            nodes[found++] = node;
        }
    }
    size_t count = 0;
    for (size_t at = 0; at < found; at++) {
        uses[count] = load_relaxed(table_last_use(table, nodes[at]));
        count += uses[count] != 0;
    }
    return count;
}

static uint32_t weighted_idle(const struct table *table, uint32_t last_use)
{
    uint32_t idle = timeline_idle_ticks(&table->time, last_use);
    return last_use & USE_FETCHED ? idle : idle * 2;
}

static int descending(const void *left, const void *right)
{
    uint32_t one = *(const uint32_t *)left, other = *(const uint32_t *)right;
    return (one < other) - (one > other);
}

static uint32_t since_last_store(const struct table *table, const struct slab_class *class)
{
    uint32_t least = UINT32_MAX;
    for (unsigned at = 0, count = table_session_count(table); at < count; at++) {
        uint32_t stamp = load_relaxed(&table->sessions[at]->classes[class->id].last_store);
        if (stamp)
            least = MIN_OF(least, timeline_idle_ticks(&table->time, stamp));
    }
    return least;
}

/* The age is the mean idle time of the sample's idlest quarter, which varies less than the maximum.
 *
 * A class with many pages would lose only such idle items with one of them. The fewer its pages,
 * the more of its younger items would go too, so its coldness is scaled down; with its last page it
 * would lose even the item that it used last. */
static void sample_class(struct ages *ages, struct session *session, struct slab_class *class)
{
    struct table *table = session->table;
    assert(spinlock_is_held(&ages->lock));
    uint32_t pages = sessions_sum_class_bytes(table, class) >> table->pool.page_shift;
    uint32_t idle[SAMPLE_SIZE];
    size_t count = pages ? sample_uses(table, class, &session->random, idle) : 0;
    for (size_t at = 0; at < count; at++)
        idle[at] = weighted_idle(table, idle[at]);
    qsort(idle, count, sizeof *idle, descending);

    uint64_t age = 0;
    size_t quarter = (count + 3) / 4;
    for (size_t at = 0; at < quarter; at++)
        age += idle[at];
    age = quarter ? age / quarter : 0;
    uint32_t coldness = pages > 1 ? age * (pages - 1) / pages : 0;
    if (pages == 1)
        coldness = MIN_OF(count ? idle[count - 1] : INT32_MAX, since_last_store(table, class));

    struct class_age *own = &ages->classes[class->id];
    store_relaxed(&own->age, age);
    store_relaxed(&own->coldness, coldness);
    uint64_t lifetime = pages ? MIN_OF(MAX_OF(age / 8, SAMPLE_TICKS_MIN), SAMPLE_TICKS_MAX) : 0;
    store_relaxed(&own->sample_again_at, timeline_ticks(&table->time) + lifetime);
}

static void update_max_coldness(struct ages *ages, const struct table *table)
{
    uint32_t most = 0;
    for (unsigned id = 1; id <= table->slabs.last_large; id++)
        most = MAX_OF(most, ages_coldness(ages, id));
    store_relaxed(&ages->max_coldness, most);
}

void ages_sample(struct ages *ages, struct session *session, struct slab_class *class)
{
    spinlock_lock(&ages->lock);
    sample_class(ages, session, class);
    update_max_coldness(ages, session->table);
    spinlock_unlock(&ages->lock);
}

void ages_skip_class(struct ages *ages, const struct table *table, const struct slab_class *class)
{
    spinlock_lock(&ages->lock);
    store_relaxed(&ages->classes[class->id].coldness, 0);
    update_max_coldness(ages, table);
    spinlock_unlock(&ages->lock);
}

void ages_refresh(struct ages *ages, struct session *session)
{
    struct table *table = session->table;
    uint64_t ticks = timeline_ticks(&table->time);
    if (load_relaxed(&ages->refreshed_at) == ticks || !spinlock_try(&ages->lock))
        return;
    store_relaxed(&ages->refreshed_at, ticks);
    for (unsigned id = 1; id <= table->slabs.last_large; id++)
        if (load_relaxed(&ages->classes[id].sample_again_at) <= ticks)
            sample_class(ages, session, &table->slabs.classes[id]);
    update_max_coldness(ages, table);
    spinlock_unlock(&ages->lock);
}

/* Samples are noisy and a little old. Without a margin wider than that error, two classes of equal
 * age would pass a page back and forth for ever. */
bool ages_class_deserves_page(struct ages *ages, struct session *session,
                              const struct slab_class *class)
{
    ages_refresh(ages, session);
    const struct class_age *own = &ages->classes[class->id];
    uint64_t age = MAX_OF(load_relaxed(&own->age), load_relaxed(&own->coldness));
    return load_relaxed(&ages->max_coldness) > age * 3 / 2 + SLACK_TICKS;
}
