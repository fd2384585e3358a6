#include "observe/hot_keys.h"

#include <math.h>
#include <stdlib.h>

#include "base/random.h"
#include "base/spinlock.h"
#include "observe/space_saving.h"

enum {
    /* The mean gap is the period's traffic so far, divided by this. That is as exact as twice so
     * many samples at even gaps: a key with 1% has about 30, and needs 8 to be listed. */
    PRECISION = 1536,
    /* While heavy traffic goes on, a period starts as if one part in so many of it had passed,
     * which saves two thirds of the samples. Should the traffic stop within that part, its last
     * seconds are known less exactly. But those count for little until the period before has left
     * the listing, and by then they are a minute old. */
    HEAD_START = 8,
};

#define PERIOD_NANOS (HOT_PERIOD_SECONDS * NANOS_PER_SECOND)

/* One measure of one sampler, in the current period. */
struct stream {
    double total;
    unsigned samples;
    double previous_total; /* of the period before, if that was busy; otherwise 0 */
    double total_at_tick;
    double least_total; /* the gaps are at least those of this much traffic */
    double credit;      /* what the next sample weighs beyond its own units */
};

struct period {
    int64_t number;
    struct space_saving summaries[HOT_MEASURES];
};

struct hot_sampler {
    /* Guards `periods`. The sampler's thread only tries it, and drops a sample that comes while a
     * listing makes its copy. */
    _Alignas(CACHE_LINE) struct spinlock lock;
    struct period *periods[HOT_PERIODS]; /* each is allocated at its first sample */

    const struct clock *clock;
    int64_t period_number;
    int64_t ticked_at;
    uint64_t random;
    struct stream streams[HOT_MEASURES];
    struct hot_sampler *next;
    _Atomic bool released;
};

_Static_assert(sizeof(struct hot_sampler) + HOT_PERIODS * sizeof(struct period) <=
                   HOT_SAMPLER_BYTES,
               "the memory that is set aside is enough");

struct hot_keys {
    const struct clock *clock;
    struct hot_sampler *_Atomic samplers;
};

struct hot_keys *hot_keys_create(const struct clock *clock)
{
    struct hot_keys *hot = calloc(1, sizeof *hot);
    if (hot)
        hot->clock = clock;
    return hot;
}

struct hot_sampler *hot_keys_add_sampler(struct hot_keys *hot, uint64_t seed)
{
    for (struct hot_sampler *old = hot->samplers; old; old = old->next) {
        if (atomic_exchange(&old->released, false))
            return old;
    }
    struct hot_sampler *sampler = aligned_alloc(CACHE_LINE, sizeof *sampler);
    if (!sampler)
        return NULL;
    *sampler = (struct hot_sampler){.clock = hot->clock, .random = seed};
    while (!atomic_compare_exchange_weak(&hot->samplers, &sampler->next, sampler))
        continue;
    return sampler;
}

void hot_sampler_release(struct hot_sampler *sampler)
{
    for (unsigned measure = 0; measure < HOT_MEASURES; measure++)
        sampler->streams[measure].credit = 0; /* its next user starts with gaps of 0 */
    atomic_store(&sampler->released, true);
}

static void clear_period(struct period *period)
{
    for (unsigned measure = 0; measure < HOT_MEASURES; measure++)
        space_saving_clear(&period->summaries[measure]);
}

void hot_keys_destroy(struct hot_keys *hot)
{
    for (struct hot_sampler *next, *sampler = hot->samplers; sampler; sampler = next) {
        next = sampler->next;
        for (unsigned at = 0; at < HOT_PERIODS; at++) {
            if (sampler->periods[at])
                clear_period(sampler->periods[at]);
            free(sampler->periods[at]);
        }
        free(sampler);
    }
    free(hot);
}

void hot_sampler_tick(struct hot_sampler *sampler)
{
    int64_t now = clock_elapsed(sampler->clock), number = now / PERIOD_NANOS;
    double periods = (double)MAX_OF(now - sampler->ticked_at, NANOS_PER_SECOND) / PERIOD_NANOS;
    bool busy = number == sampler->period_number + 1 &&
                sampler->streams[HOT_REQUESTS].total > HEAD_START * PRECISION;
    for (unsigned measure = 0; measure < HOT_MEASURES; measure++) {
        struct stream *stream = &sampler->streams[measure];
        double pace = (stream->total - stream->total_at_tick) / periods;
        if (number != sampler->period_number)
            *stream = (struct stream){.previous_total = busy ? stream->total : 0};
        stream->total_at_tick = stream->total;
        stream->least_total = MIN_OF(stream->previous_total, pace) / HEAD_START;
        stream->credit = 0;
    }
    sampler->period_number = number;
    sampler->ticked_at = now;
}

static void count_sample(struct hot_sampler *sampler, enum hot_measure measure,
                         const struct cache_key *key, double weight)
{
    if (!spinlock_try(&sampler->lock))
        return;
    struct period **slot = &sampler->periods[sampler->period_number % HOT_PERIODS];
    struct period *period = *slot ? *slot : (*slot = calloc(1, sizeof **slot));
    if (period) {
        if (period->number != sampler->period_number)
            clear_period(period);
        period->number = sampler->period_number;
        space_saving_add(&period->summaries[measure], key->hash, key->bytes, (uint8_t)key->length,
                         weight);
    }
    spinlock_unlock(&sampler->lock);
}

/* Gaps are exponential, so each unit is as likely to be picked as any other, whatever came before.
 * A sample weighs the mean gap, plus all of its request that lies behind the picked point. On
 * average that is exactly the request's size, whether it is far below the mean gap or far above. */
int64_t hot_sampler_take(struct hot_sampler *sampler, enum hot_measure measure,
                         const struct cache_key *key, int64_t units)
{
    assert(units > 0);
    struct stream *stream = &sampler->streams[measure];
    if (key) {
        double weight = stream->credit + (double)units;
        count_sample(sampler, measure, key, weight);
        stream->total += weight;
        stream->samples++;
    }
    if (stream->samples < PRECISION && stream->least_total < PRECISION)
        return 0;
    double mean = MAX_OF(stream->total, stream->least_total) / PRECISION;
    float uniform = (float)(int32_t)((random_next(&sampler->random) >> 40) + 1) * 0x1p-24F;
    double point = -mean * logf(uniform);
    int64_t gap = (int64_t)point;
    stream->credit = mean - (point - (double)gap);
    return gap;
}

/* The list has room for a whole summary. */
static void copy_summary(const struct space_saving *summary, struct hot_list *list)
{
    list->total += summary->total;
    for (unsigned id = 1; id <= summary->used; id++) {
        const struct space_saving_counter *counter = &summary->counters[id];
        list->keys[list->count++] =
            (struct hot_key){counter->hash, counter->own, list->text.length, counter->key_length};
        buffer_append(&list->text, space_saving_key(counter), counter->key_length);
    }
}

/* Memory is taken first, so that the lock is held only for the copy. */
static bool copy_sampler(struct hot_sampler *sampler, enum hot_measure measure, int64_t oldest,
                         struct hot_list *list)
{
    size_t most = HOT_PERIODS * SPACE_SAVING_COUNTERS;
    struct hot_key *keys = realloc(list->keys, (list->count + most) * sizeof *keys);
    if (!keys)
        return false;
    list->keys = keys;
    if (!buffer_reserve(&list->text, most * CACHE_KEY_MAX))
        return false;
    spinlock_lock(&sampler->lock);
    for (unsigned at = 0; at < HOT_PERIODS; at++) {
        const struct period *period = sampler->periods[at];
        if (period && period->number >= oldest)
            copy_summary(&period->summaries[measure], list);
    }
    spinlock_unlock(&sampler->lock);
    return true;
}

static int compare_hashes(const void *first, const void *second)
{
    const struct hot_key *a = first, *b = second;
    return (a->hash > b->hash) - (a->hash < b->hash);
}

static int compare_amounts(const void *first, const void *second)
{
    const struct hot_key *a = first, *b = second;
    return (a->amount < b->amount) - (a->amount > b->amount);
}

/* Adds up the entries of each key, and keeps the keys that are hot enough. */
static void merge(struct hot_list *list)
{
    qsort(list->keys, list->count, sizeof *list->keys, compare_hashes);
    size_t kept = 0;
    for (size_t at = 0; at < list->count;) {
        struct hot_key sum = list->keys[at++];
        while (at < list->count && list->keys[at].hash == sum.hash)
            sum.amount += list->keys[at++].amount;
        if (sum.amount * HOT_LISTED_MAX >= list->total)
            list->keys[kept++] = sum;
    }
    list->count = kept;
    qsort(list->keys, list->count, sizeof *list->keys, compare_amounts);
}

bool hot_keys_list(struct hot_keys *hot, enum hot_measure measure, struct hot_list *list)
{
    int64_t now = clock_elapsed(hot->clock);
    int64_t oldest = MAX_OF(now / PERIOD_NANOS - (HOT_PERIODS - 1), 0);
    int64_t nanos = MAX_OF(now - oldest * PERIOD_NANOS, NANOS_PER_SECOND);
    *list = (struct hot_list){.seconds = (double)nanos / NANOS_PER_SECOND};
    for (struct hot_sampler *sampler = hot->samplers; sampler; sampler = sampler->next) {
        if (!copy_sampler(sampler, measure, oldest, list))
            return false;
    }
    if (list->count)
        merge(list);
    return true;
}

void hot_list_free(struct hot_list *list)
{
    free(list->keys);
    buffer_free(&list->text);
}
