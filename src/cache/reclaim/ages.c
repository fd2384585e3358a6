#include "cache/reclaim/ages.h"

#include <stdlib.h>

enum {
    SAMPLE_SIZE = 64,
    SAMPLE_TRIES = 2 * SAMPLE_SIZE,
    /* A sample serves for an eighth of the age that it found, within these bounds. */
    SAMPLE_TICKS_MIN = 2,
    SAMPLE_TICKS_MAX = TICKS_PER_SECOND / 2,
    SAMPLES_AVERAGED = 8,
    SLACK_TICKS = 2 * SAMPLE_TICKS_MIN,
};

struct sampled {
    struct watched_item item;
    uint32_t idle;
};

static uint32_t weighted_idle(const struct table *table, uint32_t last_use)
{
    uint32_t idle = timeline_idle_ticks(&table->time, last_use);
    return last_use & USE_FETCHED ? idle : idle * 2;
}

static size_t sample_items(struct table *table, struct slab_class *class, uint64_t *random,
                           struct sampled *sample)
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
        uint32_t last_use = load_relaxed(table_last_use(table, nodes[at]));
        if (last_use)
            sample[count++] =
                (struct sampled){{nodes[at], last_use}, weighted_idle(table, last_use)};
    }
    return count;
}

static int idlest_first(const void *left, const void *right)
{
    uint32_t one = ((const struct sampled *)left)->idle,
             other = ((const struct sampled *)right)->idle;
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
void age_sample(struct class_age *age, struct session *session, struct slab_class *class)
{
    struct table *table = session->table;
    uint32_t pages = sessions_sum_class_bytes(table, class) >> table->pool.page_shift;
    struct sampled sample[SAMPLE_SIZE];
    size_t count = pages ? sample_items(table, class, &session->random, sample) : 0;
    qsort(sample, count, sizeof *sample, idlest_first);

    uint64_t idle = 0;
    size_t quarter = (count + 3) / 4;
    for (size_t at = 0; at < quarter; at++)
        idle += sample[at].idle;
    idle = quarter ? idle / quarter : 0;
    age->age = idle;
    age->mean_age += (idle - age->mean_age) / (age->mean_age > 0 && count ? SAMPLES_AVERAGED : 1);
    age->coldness = pages > 1 ? idle * (pages - 1) / pages : 0;
    if (pages == 1)
        age->coldness =
            MIN_OF(count ? sample[count - 1].idle : INT32_MAX, since_last_store(table, class));
    uint64_t lifetime = pages ? MIN_OF(MAX_OF(idle / 8, SAMPLE_TICKS_MIN), SAMPLE_TICKS_MAX) : 0;
    age->sample_again_at = timeline_ticks(&table->time) + lifetime;

    /* An item that was used in this tick is left out: another use would not change its stamp. */
    age->watched_count = 0;
    for (size_t at = 0; at < MIN_OF(quarter, AGE_WATCHED_MAX) && sample[at].idle; at++)
        age->watched[age->watched_count++] = sample[at].item;
}

unsigned age_check_watched(struct class_age *age, const struct table *table)
{
    unsigned read = 0;
    for (unsigned at = age->watched_count; at--;) {
        uint32_t last_use = load_relaxed(table_last_use(table, age->watched[at].node));
        if (last_use == age->watched[at].last_use)
            continue;
        read += last_use & USE_FETCHED;
        age->watched[at] = age->watched[--age->watched_count];
    }
    return read;
}

/* Samples are noisy and a little old. Without a margin wider than that error, two classes of equal
 * age would pass a page back and forth for ever. */
bool age_is_much_colder(const struct class_age *donor, const struct class_age *taker)
{
    return donor->coldness > (uint64_t)MAX_OF(taker->age, taker->coldness) * 3 / 2 + SLACK_TICKS;
}
