/* Searches for an order of each key's events, as Wing and Gong do, with Lowe's memory of the states
 * that have been tried. It goes depth first and tries the order of the events' ends first, which is
 * nearly right, so a score of threads that wait for one lock cost little. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/compiler.h"
#include "base/hash.h"
#include "stress/history.h"

enum {
    OPEN_MAX = 64,
    GUESSES_MAX = 1 << 22,
    EVENTS_SHOWN = 40,
};

#define TOO_WIDE "too many events on one key overlap for the checker to decide"

/* The events that are open when one of them ends, in the order of their ends. */
struct step {
    unsigned count;
    struct open_event {
        const struct event *event;
        uint64_t bit; /* that no other open event has */
    } open[OPEN_MAX];
};

/* The key's state before a step, and the open events that have taken effect. It has no padding. */
struct guess {
    struct version state;
    uint64_t done;
    uint64_t step;
};

struct search {
    struct step now, *steps;
    size_t step_count, step_capacity;
    struct guess *guesses; /* all that were ever added, each once */
    uint32_t *untried;     /* a stack of places in `guesses` */
    uint32_t *table;       /* those places plus 1, by hash; twice `capacity` long */
    size_t count, untried_count, capacity;
    struct verdict verdict;
};

static void *resized(void *array, size_t bytes)
{
    array = realloc(array, bytes);
    if (!array)
        abort();
    return array;
}

static void close_events_before(struct search *search, uint64_t moment)
{
    struct step *now = &search->now;
    while (now->count && now->open[0].event->end < moment) {
        if (search->step_count == search->step_capacity) {
            search->step_capacity = search->step_capacity * 2 + 16;
            search->steps = resized(search->steps, search->step_capacity * sizeof *now);
        }
        struct step *step = &search->steps[search->step_count++];
        step->count = now->count--;
        memcpy(step->open, now->open, step->count * sizeof *now->open);
        memcpy(now->open, step->open + 1, now->count * sizeof *now->open);
    }
}

static void open_event(struct search *search, const struct event *event)
{
    struct step *now = &search->now;
    close_events_before(search, event->start);
    if (now->count == OPEN_MAX) {
        search->verdict.fault = TOO_WIDE;
        return;
    }
    search->verdict.overlapped += now->count && event->kind != EVENT_FLUSH;
    uint64_t taken = 0;
    for (unsigned at = 0; at < now->count; at++)
        taken |= now->open[at].bit;
    unsigned at = now->count++;
    for (; at && now->open[at - 1].event->end > event->end; at--)
        now->open[at] = now->open[at - 1];
    now->open[at] = (struct open_event){event, ~taken & (taken + 1)};
}

static void list_steps(struct search *search, const struct event *events, size_t count,
                       const struct event *flush, const struct event *flushes_end)
{
    search->step_count = 0;
    uint64_t last = 0;
    for (size_t at = 0; at < count; at++) {
        for (; flush < flushes_end && flush->start < events[at].start; flush++)
            if (flush->end > events[0].start)
                open_event(search, flush);
        open_event(search, &events[at]);
        last = MAX_OF(last, events[at].end);
    }
    for (; flush < flushes_end && flush->start < last; flush++)
        open_event(search, flush);
    close_events_before(search, UINT64_MAX);
}

/* Where the table has the guess, or else a free entry for it. */
static uint32_t *table_entry(const struct search *search, const struct guess *guess)
{
    size_t size = 2 * search->capacity, at = hash_bytes(guess, sizeof *guess, 0) % size;
    while (search->table[at] &&
           memcmp(&search->guesses[search->table[at] - 1], guess, sizeof *guess) != 0)
        at = (at + 1) % size;
    return &search->table[at];
}

static void set_capacity(struct search *search, size_t capacity)
{
    search->capacity = capacity;
    search->guesses = resized(search->guesses, capacity * sizeof *search->guesses);
    search->untried = resized(search->untried, capacity * sizeof *search->untried);
    search->table = resized(search->table, 2 * capacity * sizeof *search->table);
    memset(search->table, 0, 2 * capacity * sizeof *search->table);
    for (size_t at = 0; at < search->count; at++)
        *table_entry(search, &search->guesses[at]) = at + 1;
}

static void add_guess(struct search *search, struct guess guess)
{
    while (guess.step < search->step_count && guess.done & search->steps[guess.step].open[0].bit)
        guess.done &= ~search->steps[guess.step++].open[0].bit;
    if (search->count == search->capacity)
        set_capacity(search, 2 * search->capacity);
    uint32_t *entry = table_entry(search, &guess);
    if (*entry)
        return;
    search->untried[search->untried_count++] = search->count;
    search->guesses[search->count++] = guess;
    *entry = search->count;
}

static bool is_expired(const struct version *state, cache_time now)
{
    return state->expires != CACHE_NEVER && state->expires <= now;
}

/* Adds the guesses in which an open event comes next. Returns true if one keeps the item. */
static bool try_next(struct search *search, struct guess guess, const struct open_event *next)
{
    const struct event *event = next->event;
    if (guess.done & next->bit)
        return false;
    guess.done |= next->bit;
    struct guess expired = {.done = guess.done, .step = guess.step};
    if (is_expired(&guess.state, event->latest) && history_apply(event, &expired.state))
        add_guess(search, expired);
    if (is_expired(&guess.state, event->earliest) || !history_apply(event, &guess.state))
        return false;
    add_guess(search, guess);
    return true;
}

/* An event that only looks at the state, and fits it, may as well come first. But while the CAS
 * number is unseen, a look settles it. */
static void try_all(struct search *search, struct guess guess)
{
    const struct step *step = &search->steps[guess.step];
    bool settled = !guess.state.present || guess.state.cas != CAS_UNSEEN;
    for (unsigned at = 0; settled && at < step->count; at++)
        if (history_only_reads(step->open[at].event) && try_next(search, guess, &step->open[at]))
            return;
    for (unsigned at = step->count; at--;)
        if (!settled || !history_only_reads(step->open[at].event))
            try_next(search, guess, &step->open[at]);
}

/* Returns the step that no order gets past, or the number of steps. */
static size_t find_order(struct search *search)
{
    uint64_t furthest = 0;
    search->count = search->untried_count = 0;
    set_capacity(search, 16);
    add_guess(search, (struct guess){0});
    while (search->untried_count && search->count < GUESSES_MAX) {
        struct guess guess = search->guesses[search->untried[--search->untried_count]];
        if (guess.step == search->step_count)
            return guess.step;
        furthest = MAX_OF(furthest, guess.step);
        try_all(search, guess);
    }
    search->verdict.fault =
        search->untried_count ? TOO_WIDE : "no order of a key's events explains their replies";
    return furthest;
}

static void show_version(FILE *log, const char *label, const struct version *version)
{
    fprintf(log, " %s{cas %" PRIu64 ", %u bytes %08x, number %" PRIu64 ", expires %u, marks %u}",
            label, version->cas, version->length, (unsigned)version->digest, version->number,
            version->expires, version->marks);
}

static void show_event(FILE *log, const struct event *event)
{
    static const char *const kinds[] = {"read", "store", "delete", "count", "eviction", "flush"};
    fprintf(log, "%" PRIu64 "..%" PRIu64 " time %u..%u key %u: %s mode %d%s%s%s%s%s%s",
            event->start, event->end, event->earliest, event->latest, event->key,
            kinds[event->kind], event->mode, event->compare ? " compare" : "",
            event->touch ? " touch" : "", event->vivify ? " vivify" : "",
            event->may_win ? " may-win" : "", event->invalidate ? " invalidate" : "",
            event->decrement ? " decrement" : "");
    show_version(log, "given", &event->given);
    fprintf(log, " -> result %d%s", event->result, event->won ? " won" : "");
    show_version(log, "seen", &event->seen);
    fputc('\n', log);
}

static int compare(uint64_t one, uint64_t other)
{
    return (one > other) - (one < other);
}

static uint64_t group_of(const struct event *event)
{
    return event->kind == EVENT_FLUSH ? 0 : event->key + UINT64_C(1);
}

static int by_key_and_start(const void *left, const void *right)
{
    const struct event *one = left, *other = right;
    int order = compare(group_of(one), group_of(other));
    return order ? order : compare(one->start, other->start);
}

static int ascending(const void *left, const void *right)
{
    return compare(*(const uint64_t *)left, *(const uint64_t *)right);
}

static const char *check_cas_numbers(const struct event *events, size_t count, uint64_t *numbers)
{
    size_t found = 0;
    for (const struct event *event = events; event < events + count; event++)
        if ((event->kind == EVENT_STORE || event->kind == EVENT_ARITHMETIC) &&
            event->result == CACHE_OK)
            numbers[found++] = event->seen.cas;
    qsort(numbers, found, sizeof *numbers, ascending);
    for (size_t at = 0; at < found; at++)
        if (numbers[at] == (at ? numbers[at - 1] : CAS_UNSEEN))
            return "a CAS number is 0, or was given twice";
    return NULL;
}

static void show_steps(FILE *log, const struct search *search, size_t end)
{
    for (size_t at = end - MIN_OF(end, EVENTS_SHOWN); at < end; at++)
        show_event(log, search->steps[at].open[0].event);
    fputs("No order gets past the first of these open events:\n", log);
    for (unsigned at = 0; at < search->steps[end].count; at++)
        show_event(log, search->steps[end].open[at].event);
}

struct verdict history_check(struct event *events, size_t count, FILE *log)
{
    qsort(events, count, sizeof *events, by_key_and_start);
    uint64_t *numbers = resized(NULL, (count + 1) * sizeof *numbers);
    struct search search = {.verdict.fault = check_cas_numbers(events, count, numbers)};
    free(numbers);

    size_t flushes = 0;
    while (flushes < count && events[flushes].kind == EVENT_FLUSH)
        flushes++;
    for (size_t first = flushes, end; first < count && !search.verdict.fault; first = end) {
        for (end = first; end < count && events[end].key == events[first].key;)
            end++;
        list_steps(&search, events + first, end - first, events, events + flushes);
        size_t reached = search.verdict.fault ? search.step_count : find_order(&search);
        search.verdict.guesses += search.count;
        if (reached < search.step_count && log)
            show_steps(log, &search, reached);
    }
    free(search.steps);
    free(search.guesses);
    free(search.untried);
    free(search.table);
    return search.verdict;
}
