#include "cache/reclaim/earnings.h"

#include <math.h>
#include <string.h>

#include "cache/table/item.h"

/* The table of ghosts is filled once while the cache evicts so many times its limit. */
#define GHOST_TURNS 1.0
#define GHOST_TURNS_MIN 0.125 /* when one class suddenly does all the evicting */
#define SILENT_TURNS 0.5      /* without a hit, before a class counts as out of use */
/* A class's earnings are assumed to fall with this power of its size, as under Zipf's law. Sizes
 * under a part of the limit are too small to judge by. */
#define FALL_EXPONENT 1.5
#define SMALL_CLASS_DIVISOR 128

/* What a class has done since the last update. */
struct activity {
    double hits, stores, evictions;
    double items; /* that it had throughout */
};

static double advance(uint64_t *seen, uint64_t now)
{
    uint64_t more = now - *seen;
    *seen = now;
    return (double)more;
}

/* A *read* is any request that needs the item. Counters, for one, may never see a get. */
static const enum cache_counter hit_counters[] = {CACHE_GET_HITS, CACHE_TOUCH_HITS, CACHE_INCR_HITS,
                                                  CACHE_DECR_HITS, CACHE_STORE_HITS};
/* An add that finds nothing is left out. It follows a get that missed, or it is a plain write. */
static const enum cache_counter miss_counters[] = {CACHE_GET_MISSES, CACHE_TOUCH_MISSES,
                                                   CACHE_INCR_MISSES, CACHE_DECR_MISSES};

static uint64_t sum_counters(const struct table *table, unsigned id,
                             const enum cache_counter *counters, size_t count)
{
    uint64_t sum = 0;
    for (size_t at = 0; at < count; at++)
        sum += sessions_sum_counter(table, id, counters[at]);
    return sum;
}

static struct activity read_activity(struct class_earnings *class, const struct table *table,
                                     unsigned id)
{
    uint64_t hits = sum_counters(table, id, hit_counters, COUNT_OF(hit_counters));
    return (struct activity){
        .hits = advance(&class->seen_hits, hits),
        .stores = advance(&class->seen_stores, sessions_sum_counter(table, id, CACHE_TOTAL_ITEMS)),
        .evictions =
            advance(&class->seen_evictions, sessions_sum_counter(table, id, CACHE_EVICTIONS))};
}

/* The evidence is from before the class had its new size, and new evidence is slow to come: a class
 * that grows evicts nothing. Left at that, a class that earns a little more than another would take
 * all of its pages. So each page gained is assumed to lower what the next would earn, and each page
 * lost to raise it, until the evidence says otherwise. */
void earnings_resize(struct earnings *earnings, const struct table *table,
                     const struct slab_class *class)
{
    struct class_earnings *own = &earnings->classes[class->id];
    uint64_t bytes = sessions_sum_class_bytes(table, class);
    if (bytes == own->bytes)
        return;
    double base = (double)load_relaxed(&table->budget.limit) / SMALL_CLASS_DIVISOR;
    double shrinkage = (own->bytes + base) / (bytes + base);
    for (unsigned range = 0; range < GHOST_RANGES; range++)
        rate_scale(&own->rates[range], pow(shrinkage, FALL_EXPONENT));
    own->bytes = bytes;
}

/* Even where requests are to be saved, a large hit counts for a little more than a small one.
 * Otherwise a great many bytes would be given up for the last few requests. */
double earnings_hit_value(enum cache_favour favour, double item_size)
{
    return favour == CACHE_FAVOUR_BYTES ? item_size : cbrt(item_size);
}

static void measure_items(struct earnings *earnings, const struct table *table,
                          const struct slab_class *class)
{
    struct class_earnings *own = &earnings->classes[class->id];
    struct item_totals totals = sessions_sum_items(table, class->id);
    own->items = totals.items;
    if (!totals.items && own->item_bytes)
        return;
    bool large = slabs_is_large(&table->slabs, class);
    double length =
        totals.items ? (double)totals.bytes / totals.items
        : large      ? (double)((uint64_t)CHUNK_SIZE_MAX << (class->id - table->slabs.last_small))
                     : class->chunk_size;
    length = MAX_OF(length, sizeof(struct item)); /* the two sums are not of one moment */
    own->item_bytes =
        (large ? length : class->chunk_size) + table->pool.items.node_size + EARNINGS_INDEX_BYTES;
    own->hit_value = earnings_hit_value(earnings->favour, length);
}

static void observe(struct earnings *earnings, const struct table *table, unsigned id,
                    struct activity activity, double reads, double turns)
{
    struct class_earnings *own = &earnings->classes[id];
    struct ghost_report ghosts = ghosts_report(earnings->ghosts, id);
    unsigned before = own->age.watched_count;
    unsigned read = age_check_watched(&own->age, table);
    /* Where items are evicted, a watched node that was read may by now have another item. */
    struct evidence watched = {0};
    if (!activity.evictions)
        watched = (struct evidence){read, (before + own->age.watched_count) / 2.0 * reads};
    /* A class that has never shown a hit at its margin, and has none anywhere now, has had all of
     * its items watched. So a batch job is known for one after a few reads of other classes. */
    bool silent = !activity.hits && !ghosts.hits[GHOSTS_ALL];
    if (silent && earnings_of(own).low == 0)
        watched.exposure = activity.items * reads;

    for (unsigned range = 0; range < GHOST_RANGES; range++) {
        double count = (own->seen_ghosts[range] + ghosts.count[range]) / 2.0;
        own->seen_ghosts[range] = ghosts.count[range];
        double hits = watched.hits + ghosts.hits[range];
        /* A ghost may have come and gone between two updates, unseen but for its hit. */
        double exposure = fmax(watched.exposure + count * reads, hits * fmax(reads, 1) / 4);
        rate_observe(&own->rates[range], (struct evidence){hits, exposure}, turns);
    }
    own->silent_reads = silent ? own->silent_reads + reads : 0;
    own->silent_turns = silent ? own->silent_turns + turns : 0;
}

/* Every class that evicts gets the same share of the ghosts, or one for each victim if that is
 * less. */
static void tune_ghosts(struct earnings *earnings, const struct table *table, double evicted_bytes)
{
    double limit = (double)load_relaxed(&table->budget.limit);
    double slots = load_relaxed(&earnings->ghosts->slot_count), wanted = slots / GHOST_TURNS;
    double kept = exp(-evicted_bytes / limit), quota = wanted;
    for (unsigned pass = 0; pass < 4; pass++) {
        double added = 0;
        for (unsigned id = 1; id <= table->slabs.last_large; id++)
            added += fmin(earnings->classes[id].evictions, quota);
        quota *= added > 0 ? fmin(wanted / added, 1) : 1;
    }
    for (unsigned id = 1; id <= table->slabs.last_large; id++) {
        struct class_earnings *own = &earnings->classes[id];
        double share =
            fmin(quota / (own->evictions + 1), slots / GHOST_TURNS_MIN * own->item_bytes / limit);
        ghosts_tune(earnings->ghosts, id, own->bytes, own->item_bytes, share, limit);
        own->evictions *= kept;
    }
}

/* Most classes of most caches never get an item. Those need no work after the first update. */
static bool is_unused(const struct class_earnings *own, const struct slab_class *class)
{
    return own->item_bytes && !own->seen_stores && !own->bytes && !load_relaxed(&class->page_count);
}

void earnings_update(struct earnings *earnings, struct session *session)
{
    struct table *table = session->table;
    double misses = advance(&earnings->seen_misses,
                            sum_counters(table, 0, miss_counters, COUNT_OF(miss_counters)));
    struct activity activities[CACHE_CLASSES_MAX];
    memset(activities, 0, (table->slabs.last_large + 1) * sizeof *activities);
    double reads = misses, stores = 0, stored_bytes = 0, evicted_bytes = 0;
    for (unsigned id = 1; id <= table->slabs.last_large; id++) {
        struct class_earnings *own = &earnings->classes[id];
        if (is_unused(own, &table->slabs.classes[id]))
            continue;
        struct activity activity = read_activity(own, table, id);
        uint64_t items_before = own->items;
        measure_items(earnings, table, &table->slabs.classes[id]);
        activity.items = (double)MIN_OF(items_before, own->items);
        activities[id] = activity;
        reads += activity.hits;
        own->evictions += activity.evictions;
        evicted_bytes += activity.evictions * own->item_bytes;
        if (earnings_of(own).low > 0) {
            stores += activity.stores;
            stored_bytes += activity.stores * own->item_bytes;
        }
    }
    /* Only stores that follow misses refill the cache. Others must not make the past look stale. */
    double turns = stored_bytes * (stores > misses ? misses / stores : 1) /
                   (double)load_relaxed(&table->budget.limit);
    rate_observe(&earnings->miss_ratio, (struct evidence){misses, reads}, turns);

    for (unsigned id = 1; id <= table->slabs.last_large; id++) {
        struct slab_class *class = &table->slabs.classes[id];
        struct class_age *age = &earnings->classes[id].age;
        if (is_unused(&earnings->classes[id], class))
            continue;
        observe(earnings, table, id, activities[id], reads, turns);
        earnings_resize(earnings, table, class);
        if (age->sample_again_at <= timeline_ticks(&table->time))
            age_sample(age, session, class);
    }
    if (ghosts_bytes(earnings->ghosts))
        tune_ghosts(earnings, table, evicted_bytes);
}

/* The near ghosts tell what a few more pages would earn. The far ones matter when keys are read in
 * a cycle: a few pages then earn nothing, and enough for the whole cycle earn a great deal. */
struct bounds earnings_of(const struct class_earnings *class)
{
    struct bounds near = rate_bounds(&class->rates[GHOSTS_NEAR]);
    struct bounds all = rate_bounds(&class->rates[GHOSTS_ALL]);
    double scale = class->item_bytes ? class->hit_value / class->item_bytes : 1;
    struct bounds best = near.low > all.low ? near : all;
    return (struct bounds){best.low * scale, best.likely * scale, best.high * scale};
}

double earnings_ceiling(const struct class_earnings *class)
{
    double high = earnings_of(class).high;
    if (class->silent_turns < SILENT_TURNS)
        return high;
    return fmin(high, class->hit_value / (class->silent_reads * (double)class->bytes));
}
