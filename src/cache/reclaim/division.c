#include "cache/reclaim/division.h"

#include <math.h>

enum {
    UPDATES_PER_TURN = 64,   /* while the cache evicts as much as its limit */
    LAST_PAGES_DIVISOR = 50, /* classes keep their last pages up to this part of the limit */
    /* A large class that is in use keeps room for a few items, up to a part of the limit. */
    FLOOR_ITEMS = 4,
    FLOOR_DIVISOR = 32,
    FRESH_DIVISOR = 8,
    SKIP_TICKS = TICKS_PER_SECOND / 8,
};

/* A move costs work and some items, so it must gain more than this. */
#define GAIN_MIN 1.35
/* A large class is out of use once the cache has been refilled so often without a hit in it. */
#define UNUSED_TURNS 2.0

bool division_init(struct division *division, const struct table *table,
                   const struct cache_config *config)
{
    division->never_evict = config->never_evict;
    division->earnings.ghosts = &division->ghosts;
    division->earnings.favour = config->favour;
    return ghosts_init(&division->ghosts, table);
}

void division_destroy(struct division *division)
{
    ghosts_destroy(&division->ghosts);
}

/* The static functions below need the lock, up to update(). */

static bool has_hits(const struct class_earnings *class)
{
    return earnings_of(class).low > 0;
}

/* The memory that a large class may have whatever it earns: while it is being read, so that it is
 * never starved, and while its items are new, so that their clients can read them back. */
static uint64_t floor_of(const struct division *division, const struct table *table, unsigned id)
{
    const struct class_earnings *own = &division->earnings.classes[id];
    bool in_use = own->age.age < TICKS_PER_SECOND ||
                  (own->seen_hits && own->silent_turns < UNUSED_TURNS && has_hits(own));
    if (id <= table->slabs.last_small || !in_use)
        return 0;
    double most = (double)load_relaxed(&table->budget.limit) / FLOOR_DIVISOR;
    return (uint64_t)fmin(FLOOR_ITEMS * own->item_bytes, most) + pool_page_size(&table->pool);
}

/* One item may be larger than the floor, and is covered by it all the same. The items are counted
 * afresh, since one of two may have been evicted since the last update. */
static bool is_at_floor(const struct division *division, const struct table *table, unsigned id)
{
    uint64_t floor = floor_of(division, table, id);
    return floor && (division->earnings.classes[id].bytes < floor + pool_page_size(&table->pool) ||
                     sessions_sum_items(table, id).items == 1);
}

/* A large class needs a page for its items' heads, beside their pieces. */
static bool is_on_last_page(const struct division *division, const struct table *table, unsigned id)
{
    const struct class_earnings *own = &division->earnings.classes[id];
    return own->items && own->bytes < 2 * pool_page_size(&table->pool);
}

static bool keeps_last_pages(const struct division *division, const struct table *table)
{
    uint64_t bytes = 0;
    for (unsigned id = 1; id <= table->slabs.last_large; id++)
        bytes += is_on_last_page(division, table, id) ? division->earnings.classes[id].bytes : 0;
    return bytes <= (uint64_t)load_relaxed(&table->budget.limit) / LAST_PAGES_DIVISOR;
}

static bool has_clearly_more_hits(const struct class_earnings *one,
                                  const struct class_earnings *other, double margin)
{
    return has_hits(one) && other->hit_value > 0 &&
           earnings_of(one).low / one->hit_value >
               earnings_ceiling(other) / other->hit_value * margin;
}

/* Earnings count a large hit for more than a small one. Where requests are to be saved, that weight
 * alone must not leave small items with less than one LRU list would give them. So a class of
 * larger and older items needs clearly more plain hits to get their pages. */
static bool is_shielded(const struct division *division, const struct class_earnings *small,
                        const struct class_earnings *large)
{
    return division->earnings.favour == CACHE_FAVOUR_HITS && has_hits(small) && has_hits(large) &&
           small->hit_value < large->hit_value && small->age.mean_age < large->age.mean_age &&
           !has_clearly_more_hits(large, small, GAIN_MIN);
}

/* If the donor is shielded from another candidate, that one gives in its place: the poorest, if
 * there are several. Otherwise the donor would pay for every third class, and could never gain a
 * page itself. Each step leads to larger items, so this ends. */
static unsigned replace_shielded(const struct division *division, const unsigned *candidates,
                                 unsigned count, unsigned donor)
{
    const struct class_earnings *classes = division->earnings.classes;
    for (;;) {
        unsigned next = 0;
        for (const unsigned *id = candidates; id < candidates + count; id++)
            if (is_shielded(division, &classes[donor], &classes[*id]) &&
                (!next || earnings_ceiling(&classes[*id]) < earnings_ceiling(&classes[next])))
                next = *id;
        if (!next)
            return donor;
        donor = next;
    }
}

/* The class that surely earns least, unless one that has shown no hits at all has idler items. With
 * `any`, that may be a class that should keep what it has. Returns 0 if there is none. */
static unsigned find_donor(const struct division *division, const struct table *table,
                           const bool *excluded, bool any)
{
    const struct class_earnings *classes = division->earnings.classes;
    bool last_pages = keeps_last_pages(division, table);
    uint64_t ticks = timeline_ticks(&table->time);
    unsigned poorest = 0, idlest = 0, candidates[CACHE_CLASSES_MAX], count = 0;
    double least = INFINITY;
    for (unsigned id = 1; id <= table->slabs.last_large; id++) {
        const struct class_earnings *own = &classes[id];
        if (!load_relaxed(&table->slabs.classes[id].page_count) || (excluded && excluded[id]) ||
            slabs_spares(&table->slabs, &table->slabs.classes[id]))
            continue;
        if (!any && (ticks < division->skipped_until[id] || is_at_floor(division, table, id) ||
                     (last_pages && is_on_last_page(division, table, id))))
            continue;
        candidates[count++] = id;
        double ceiling = earnings_ceiling(own);
        if (ceiling < least || (!poorest && has_hits(own))) {
            least = ceiling;
            poorest = id;
        }
        const struct class_earnings *rival = &classes[idlest];
        if (!has_hits(own) &&
            (!idlest || own->age.coldness > rival->age.coldness ||
             (own->age.coldness == rival->age.coldness && own->bytes > rival->bytes)))
            idlest = id;
    }
    if (!poorest || (idlest && classes[idlest].age.coldness > classes[poorest].age.coldness))
        return idlest;
    return replace_shielded(division, candidates, count, poorest);
}

static bool should_take(const struct division *division, const struct class_earnings *taker,
                        const struct class_earnings *donor)
{
    struct bounds gain = earnings_of(taker), loss = earnings_of(donor);
    if (gain.low > earnings_ceiling(donor) * GAIN_MIN && !is_shielded(division, donor, taker))
        return true;
    /* Where plain hits and ages agree, those two decide, whatever the weights. */
    if (division->earnings.favour == CACHE_FAVOUR_HITS && has_clearly_more_hits(taker, donor, 1) &&
        age_is_much_colder(&donor->age, &taker->age))
        return true;
    /* Ages decide if the donor has had no hits to lose. They also decide for a taker that has had
     * no chance of any, such as a new size that is written before it is read. Once its items have
     * gone unread for long enough, as those of a batch job do, it has had its chance. */
    bool untried = gain.low == 0 && gain.high > loss.low;
    return (loss.low == 0 || untried) && age_is_much_colder(&donor->age, &taker->age);
}

static void decide(struct division *division, const struct table *table)
{
    assert(spinlock_is_held(&division->lock));
    struct class_earnings *classes = division->earnings.classes;
    for (unsigned id = 1; id <= table->slabs.last_large; id++)
        earnings_resize(&division->earnings, table, &table->slabs.classes[id]);
    unsigned donor = find_donor(division, table, NULL, false);
    for (unsigned id = 1; id <= table->slabs.last_large; id++) {
        bool deserves =
            donor && id != donor &&
            (should_take(division, &classes[id], &classes[donor]) ||
             classes[id].bytes + classes[id].item_bytes <= floor_of(division, table, id));
        if (load_relaxed(&division->deserves_page[id]) != deserves)
            store_relaxed(&division->deserves_page[id], deserves);
    }
}

/* With items of one size there is nothing to divide, and ghosts would only take their memory. */
static bool needs_ghosts(const struct division *division, const struct table *table)
{
    unsigned classes = 0;
    for (unsigned id = 1; id <= table->slabs.last_large; id++)
        classes += load_relaxed(&table->slabs.classes[id].page_count) > 0;
    return classes > 1 && !division->never_evict &&
           budget_room(&table->budget) < load_relaxed(&table->budget.limit) / 8;
}

/* Updates the figures once a tick, and sooner if much has been evicted. */
static void update(struct division *division, struct session *session)
{
    struct table *table = session->table;
    uint64_t ticks = timeline_ticks(&table->time);
    uint64_t evicted = load_relaxed(&division->ghosts.evicted_bytes);
    if ((load_relaxed(&division->updated_at) == ticks &&
         evicted < load_relaxed(&division->update_at_evicted)) ||
        !spinlock_try(&division->lock))
        return;
    store_relaxed(&division->updated_at, ticks);
    store_relaxed(&division->update_at_evicted,
                  evicted + load_relaxed(&table->budget.limit) / UPDATES_PER_TURN);
    if (ghosts_bytes(&division->ghosts) || needs_ghosts(division, table))
        ghosts_fit(&division->ghosts, &table->budget);
    earnings_update(&division->earnings, session);
    decide(division, table);
    spinlock_unlock(&division->lock);
}

void division_maintain(struct division *division, struct session *session)
{
    cache_time now = timeline_now(&session->table->time);
    if (division->ghosts_expired_at != now)
        ghosts_expire(&division->ghosts);
    division->ghosts_expired_at = now;
    /* Only ghosts count what is evicted, so without them an update would wait for the clock. */
    if (!ghosts_bytes(&division->ghosts) && needs_ghosts(division, session->table))
        store_relaxed(&division->update_at_evicted, 0);
    update(division, session);
}

bool division_deserves_page(struct division *division, struct session *session,
                            const struct slab_class *class)
{
    update(division, session);
    if (load_relaxed(&division->deserves_page[class->id]))
        return true;
    cache_time now = timeline_now(&session->table->time);
    if (load_relaxed(&division->denied_at[class->id]) != now)
        store_relaxed(&division->denied_at[class->id], now);
    return false;
}

/* CLOCK may offer a victim that was stored just now, before its client has read it back, although
 * the class has far older items. So a victim is spared if it has been idle for under a second, and
 * for under an eighth as long as the class's idlest items. The eighth is rounded up, so that an
 * item stored in this tick is safe if any are older. It is also safe as one of a class's last few.
 *
 * Nothing else is spared in a class that is evicting for its own stores. Its next store would take
 * the same victim, and some policies evict new items first on purpose. */
static uint32_t fresh_ticks(const struct division *division, const struct table *table, unsigned id)
{
    const struct class_earnings *own = &division->earnings.classes[id];
    uint32_t least = id > table->slabs.last_small &&
                     own->bytes <= FLOOR_ITEMS * own->item_bytes + pool_page_size(&table->pool);
    if (timeline_now(&table->time) - load_relaxed(&division->denied_at[id]) <= 1)
        return least;
    uint32_t part = (own->age.coldness + FRESH_DIVISOR - 1) / FRESH_DIVISOR;
    return MIN_OF(MAX_OF(part, least), TICKS_PER_SECOND);
}

struct donor division_pick_donor(struct division *division, struct session *session,
                                 const bool *excluded, bool insist)
{
    struct table *table = session->table;
    update(division, session);
    spinlock_lock(&division->lock);
    unsigned id = find_donor(division, table, excluded, false);
    if (!id && insist)
        id = find_donor(division, table, excluded, true);
    struct donor donor = {id ? &table->slabs.classes[id] : NULL,
                          insist ? 0 : fresh_ticks(division, table, id)};
    spinlock_unlock(&division->lock);
    return donor;
}

void division_note_move(struct division *division, struct session *session,
                        struct slab_class *class)
{
    spinlock_lock(&division->lock);
    struct class_age *age = &division->earnings.classes[class->id].age;
    age_sample(age, session, class);
    decide(division, session->table);
    spinlock_unlock(&division->lock);
}

void division_skip(struct division *division, const struct table *table,
                   const struct slab_class *class)
{
    spinlock_lock(&division->lock);
    division->skipped_until[class->id] = timeline_ticks(&table->time) + SKIP_TICKS;
    decide(division, table);
    spinlock_unlock(&division->lock);
}

void division_describe(struct division *division, unsigned class_id,
                       struct cache_class_stats *stats)
{
    spinlock_lock(&division->lock);
    const struct class_earnings *own = &division->earnings.classes[class_id];
    double earnings = fmin(earnings_of(own).likely, earnings_ceiling(own)) * (1 << 20) * 1e9;
    stats->earnings = (uint64_t)fmin(earnings, 0x1p62);
    /* The rate at the margin may hold for far less than a megabyte, as when only a few hot keys are
     * missing. No amount of memory brings more hits than there are misses. */
    double misses = rate_bounds(&division->earnings.miss_ratio).likely * 1e9;
    stats->marginal_hits = earnings > 0 ? (uint64_t)fmin(earnings / own->hit_value, misses) : 0;
    spinlock_unlock(&division->lock);
}
