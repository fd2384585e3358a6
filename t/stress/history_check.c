/* Searches for an order of each key's events, by Lowe's just-in-time linearization: it goes through
 * the starts and ends in time, and keeps every guess at the key's state and at which of the open
 * events have taken effect. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/compiler.h"
#include "base/hash.h"
#include "stress/history.h"

enum {
    OPEN_MAX = 64,
    GUESSES_MAX = 1 << 18,
    TABLE_SIZE = 2 * GUESSES_MAX,
    EVENTS_SHOWN = 40,
};

#define TOO_WIDE "too many events on one key overlap for the checker to decide"

struct guess {
    struct version state;
    uint64_t done; /* a bit for each open event */
};

_Static_assert(sizeof(struct guess) == 48, "no padding");

struct search {
    const struct event *open[OPEN_MAX];
    uint64_t open_mask;
    struct guess *guesses; /* distinct */
    size_t count;
    uint64_t *table; /* generation << 32 | place in `guesses` */
    uint64_t generation;
    struct verdict verdict;
};

static void add_guess(struct search *search, struct guess guess)
{
    size_t at = hash_bytes(&guess, sizeof guess, 0) % TABLE_SIZE;
    for (; search->table[at] >> 32 == search->generation; at = (at + 1) % TABLE_SIZE) {
        const struct guess *known = &search->guesses[(uint32_t)search->table[at]];
        if (known->done == guess.done && !memcmp(&known->state, &guess.state, sizeof guess.state))
            return;
    }
    if (search->count == GUESSES_MAX) {
        search->verdict.fault = TOO_WIDE;
        return;
    }
    search->table[at] = search->generation << 32 | search->count;
    search->guesses[search->count++] = guess;
}

static bool is_expired(const struct version *state, cache_time now)
{
    return state->expires != CACHE_NEVER && state->expires <= now;
}

/* Adds the guesses in which an open event comes next. Returns true if it only looked at the state:
 * then nothing is lost by putting it first, and other orders need not be tried. */
static bool try_next(struct search *search, struct guess guess, unsigned slot)
{
    const struct event *event = search->open[slot];
    guess.done |= UINT64_C(1) << slot;
    struct guess kept = guess, expired = {.done = guess.done};
    bool explains = !is_expired(&guess.state, event->earliest) && history_apply(event, &kept.state);
    if (explains)
        add_guess(search, kept);
    if (is_expired(&guess.state, event->latest) && history_apply(event, &expired.state))
        add_guess(search, expired);
    return explains && history_only_reads(event);
}

static void close_event(struct search *search, unsigned slot)
{
    uint64_t bit = UINT64_C(1) << slot;
    size_t count = search->count;
    search->generation++;
    search->count = 0;
    for (size_t at = 0; at < count; at++)
        add_guess(search, search->guesses[at]);

    for (size_t at = 0; at < search->count && !search->verdict.fault; at++) {
        struct guess guess = search->guesses[at];
        uint64_t left = guess.done & bit ? 0 : search->open_mask & ~guess.done, writers = 0;
        for (; left; left &= left - 1) {
            if (!history_only_reads(search->open[__builtin_ctzll(left)]))
                writers |= left & -left;
            else if (try_next(search, guess, __builtin_ctzll(left)))
                break;
        }
        for (writers = left ? 0 : writers; writers; writers &= writers - 1)
            try_next(search, guess, __builtin_ctzll(writers));
    }

    count = 0;
    for (size_t at = 0; at < search->count; at++)
        if (search->guesses[at].done & bit) {
            search->guesses[count] = search->guesses[at];
            search->guesses[count++].done &= ~bit;
        }
    search->count = count;
    search->open_mask &= ~bit;
    if (!count && !search->verdict.fault)
        search->verdict.fault = "no order of a key's events explains their replies";
}

static void close_events_before(struct search *search, uint64_t moment)
{
    while (!search->verdict.fault) {
        unsigned first = OPEN_MAX;
        uint64_t end = moment;
        for (uint64_t left = search->open_mask; left; left &= left - 1)
            if (search->open[__builtin_ctzll(left)]->end < end) {
                first = __builtin_ctzll(left);
                end = search->open[first]->end;
            }
        if (first == OPEN_MAX)
            return;
        close_event(search, first);
    }
}

static void open_event(struct search *search, const struct event *event)
{
    close_events_before(search, event->start);
    if (search->open_mask == UINT64_MAX)
        search->verdict.fault = TOO_WIDE;
    if (search->verdict.fault)
        return;
    unsigned slot = __builtin_ctzll(~search->open_mask);
    search->verdict.overlapped += search->open_mask && event->kind != EVENT_FLUSH;
    search->open[slot] = event;
    search->open_mask |= UINT64_C(1) << slot;
}

/* Returns the number of the key's events that it got to. */
static size_t check_key(struct search *search, const struct event *events, size_t count,
                        const struct event *flush, const struct event *flushes_end)
{
    search->guesses[0] = (struct guess){0};
    search->count = 1;
    uint64_t last = 0;
    size_t at = 0;
    for (; at < count && !search->verdict.fault; at++) {
        for (; flush < flushes_end && flush->start < events[at].start; flush++)
            if (flush->end > events[0].start)
                open_event(search, flush);
        open_event(search, &events[at]);
        last = MAX_OF(last, events[at].end);
    }
    for (; flush < flushes_end && flush->start < last; flush++)
        open_event(search, flush);
    close_events_before(search, UINT64_MAX);
    return at;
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

static void check_keys(struct search *search, const struct event *events, size_t count, FILE *log)
{
    size_t flushes = 0;
    while (flushes < count && events[flushes].kind == EVENT_FLUSH)
        flushes++;
    for (size_t first = flushes, end; first < count && !search->verdict.fault; first = end) {
        for (end = first; end < count && events[end].key == events[first].key;)
            end++;
        size_t reached = check_key(search, events + first, end - first, events, events + flushes);
        if (!search->verdict.fault || !log)
            continue;
        size_t from = first + reached - MIN_OF(reached, EVENTS_SHOWN);
        for (size_t at = 0; at < flushes; at++)
            if (events[at].end > events[from].start &&
                events[at].start < events[first + reached - 1].end)
                show_event(log, &events[at]);
        for (size_t at = from; at < first + reached; at++)
            show_event(log, &events[at]);
    }
}

struct verdict history_check(struct event *events, size_t count, FILE *log)
{
    struct search search = {.guesses = malloc(GUESSES_MAX * sizeof *search.guesses),
                            .table = calloc(TABLE_SIZE, sizeof *search.table)};
    uint64_t *numbers = calloc(count + 1, sizeof *numbers);
    if (search.guesses && search.table && numbers) {
        qsort(events, count, sizeof *events, by_key_and_start);
        search.verdict.fault = check_cas_numbers(events, count, numbers);
        check_keys(&search, events, count, log);
    } else {
        search.verdict.fault = "no memory for the check";
    }
    free(numbers);
    free(search.table);
    free(search.guesses);
    return search.verdict;
}
