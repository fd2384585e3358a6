#include "tools/workload/events.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/number.h"
#include "tools/workload/operations.h"
#include "tools/workload/pairs.h"

enum {
    /* Events that are read ahead. memcached writes each worker's lines in runs, so those of other
     * workers may come between a lookup and its store. */
    AHEAD = 2048,
    /* A store this soon after a fetch cannot be a client's answer to it. */
    ROUND_TRIP_MICROS = 10,
    MICROS_DIGITS = 6,
    NO_CONNECTION = -1, /* a delete's line names none */
};

enum event_kind {
    EVENT_OTHER,
    EVENT_FETCH,
    EVENT_STORE,
    EVENT_DELETE
};

struct event {
    enum event_kind kind;
    int op;        /* enum trace_op, or OPERATION_SKIPPED */
    bool looks_up; /* memcached logs a fetch before it */
    int64_t connection;
    int64_t micros;
    uint32_t size, ttl, key_length;
    char key[PAIRS_KEY_MAX];
};

struct events {
    struct reader reader;
    struct text *text;
    struct fault *fault;
    bool quiet, ended;
    bool from_memcached;
    bool has_misses, has_stores;
    uint64_t lost;         /* as the watcher said */
    uint64_t read, handed; /* the events between these two wait in the ring */
    struct event ring[AHEAD];

    /* Signs of whose output it is. */
    bool only_memcached_would, only_nbqcached_would;
};

bool events_has_line(struct span line)
{
    return pairs_starts(line, "ts=") && pairs_find(line, "gid").bytes;
}

/* memcached writes 9 milliseconds as ".9000", and nbqcached as ".009000". */
static bool read_time(struct events *events, struct span line, int64_t *micros)
{
    struct span time = pairs_find(line, "ts");
    const char *point = time.bytes ? memchr(time.bytes, '.', time.length) : NULL;
    if (!point)
        return false;
    size_t whole = (size_t)(point - time.bytes), digits = time.length - whole - 1;
    uint64_t seconds, fraction;
    if (digits > MICROS_DIGITS || !number_parse(time.bytes, whole, &seconds) ||
        seconds > UINT32_MAX || !number_parse(point + 1, digits, &fraction))
        return false;
    events->only_memcached_would |= digits < MICROS_DIGITS;
    events->only_nbqcached_would |= digits == MICROS_DIGITS && point[1] == '0';
    *micros = (int64_t)(seconds * 1000000 + fraction);
    return true;
}

static bool read_store(struct events *events, struct span line, struct event *event)
{
    struct span status = pairs_find(line, "status"), command = pairs_find(line, "cmd");
    int64_t ttl;
    if (!status.bytes || !command.bytes || !pairs_number(line, "ttl", &ttl))
        return false;
    events->only_nbqcached_would |= !pairs_find(line, "clsid").bytes;
    event->looks_up = !pairs_equal(status, "too_large") && !pairs_equal(status, "no_memory");
    if (!operations_find(command, &event->op))
        event->op = TRACE_SET;
    /* An add that found the key there might succeed in a smaller cache. */
    if (!pairs_equal(status, "stored") && !(event->op == TRACE_ADD && event->looks_up))
        event->op = OPERATION_SKIPPED;
    else if (ttl < 0 || ttl > INT32_MAX) /* is in the past; memcached prints that unsigned */
        event->op = event->op == TRACE_ADD ? OPERATION_SKIPPED : TRACE_DELETE;
    else
        event->ttl = (uint32_t)ttl;
    return true;
}

static bool read_event(struct events *events, struct span line, struct event *event)
{
    struct span type = pairs_find(line, "type");
    event->kind = pairs_equal(type, "item_get")     ? EVENT_FETCH
                  : pairs_equal(type, "item_store") ? EVENT_STORE
                  : pairs_equal(type, "deleted")    ? EVENT_DELETE
                                                    : EVENT_OTHER;
    if (!events_has_line(line) || !read_time(events, line, &event->micros))
        return false;
    if (event->kind == EVENT_OTHER)
        return true;
    int64_t size;
    event->key_length = (uint32_t)pairs_key(line, event->key);
    if (!event->key_length || !pairs_number(line, "size", &size) || size < 0 || size > UINT32_MAX)
        return false;
    event->size = (uint32_t)size;
    event->ttl = 0;
    event->looks_up = event->kind == EVENT_DELETE;
    if (!pairs_number(line, "cfd", &event->connection))
        event->connection = NO_CONNECTION;
    if (event->kind == EVENT_STORE)
        return read_store(events, line, event);
    /* A miss does not tell the value's size. If the client stores it, that is a line of its own. */
    event->op = event->kind == EVENT_DELETE                        ? TRACE_DELETE
                : pairs_equal(pairs_find(line, "status"), "found") ? TRACE_GET
                                                                   : TRACE_PROBE;
    return true;
}

static struct event *event_at(struct events *events, uint64_t number)
{
    return &events->ring[number % AHEAD];
}

/* The number of the fetch of the same key that comes last before this event on its connection, or
 * the event's own if something else came between. */
static uint64_t find_lookup(struct events *events, uint64_t number)
{
    const struct event *event = event_at(events, number);
    for (uint64_t at = number; at-- > events->handed;) {
        const struct event *earlier = event_at(events, at);
        bool same_key = earlier->key_length == event->key_length &&
                        !memcmp(earlier->key, event->key, event->key_length);
        if (event->connection == NO_CONNECTION ? same_key
                                               : earlier->connection == event->connection)
            return same_key && earlier->kind == EVENT_FETCH ? at : number;
    }
    return number;
}

static void drop_lookup(struct events *events, uint64_t number)
{
    if (!events->from_memcached || !event_at(events, number)->looks_up)
        return;
    uint64_t lookup = find_lookup(events, number);
    if (lookup != number)
        event_at(events, lookup)->op = OPERATION_SKIPPED;
}

/* A recording that was interrupted ends in half a line. */
static void refuse_unless_last(struct events *events, const struct line *line)
{
    struct fault fault = {0};
    fault_record(&fault, "line %" PRIu64 ": '%.*s' is not a whole line of watch", line->number,
                 SPAN_SHOWN(line->text));
    bool started = pairs_starts(line->text, "ts=") || line->text.length < strlen("skipped=");
    struct line next;
    while (started && text_next(events->text, &next))
        started = pairs_is_chatter(text_trim(next.text));
    if (!started)
        fault_record(events->fault, "%s", fault.text);
    else if (!events->quiet)
        log_line(LOG_ALWAYS, "%s; leaving it out, since it is the last", fault.text);
}

static void read_ahead(struct events *events)
{
    while (!events->ended && events->read - events->handed < AHEAD) {
        struct line line;
        struct event *event = event_at(events, events->read);
        int64_t lost;
        events->ended = !text_next(events->text, &line);
        if (events->ended)
            break;
        line.text = text_trim(line.text);
        if (read_event(events, line.text, event)) {
            if (event->kind != EVENT_OTHER)
                drop_lookup(events, events->read++);
        } else if (pairs_number(line.text, "skipped", &lost)) {
            events->lost += (uint64_t)lost;
        } else if (!pairs_is_chatter(line.text)) {
            refuse_unless_last(events, &line);
            events->ended = true;
        }
    }
}

static bool looks_like_memcached(struct events *events)
{
    if (events->only_memcached_would != events->only_nbqcached_would)
        return events->only_memcached_would;
    uint64_t stores = 0, after_lookup = 0, like_memcached = 0;
    for (uint64_t at = 0; at < events->read; at++) {
        const struct event *event = event_at(events, at);
        if (!event->looks_up)
            continue;
        stores++;
        uint64_t lookup = find_lookup(events, at);
        if (lookup == at)
            continue;
        after_lookup++;
        like_memcached += event->micros - event_at(events, lookup)->micros <= ROUND_TRIP_MICROS ||
                          find_lookup(events, lookup) != lookup;
    }
    return (after_lookup == stores || events->lost) && 2 * like_memcached > stores;
}

static bool events_next(struct reader *reader, struct trace_request *request)
{
    struct events *events = (struct events *)reader;
    for (read_ahead(events); events->handed < events->read; read_ahead(events)) {
        const struct event *event = event_at(events, events->handed++);
        if (fault_is_set(events->fault))
            return false;
        events->has_misses |= event->op == TRACE_PROBE;
        events->has_stores |= event->kind == EVENT_STORE;
        if (event->op == OPERATION_SKIPPED)
            continue;
        *request = (struct trace_request){.key = event->key,
                                          .key_length = event->key_length,
                                          .key_size = event->key_length,
                                          .value_size = event->size,
                                          .ttl = event->ttl,
                                          .time = (double)event->micros / 1e6,
                                          .op = (enum trace_op)event->op};
        return true;
    }
    if (events->lost && !events->quiet)
        log_line(LOG_ALWAYS, "the watcher lost %" PRIu64 " events, so some misses are not real",
                 events->lost);
    if (events->has_misses && !events->has_stores && !events->quiet)
        log_line(LOG_ALWAYS, "there are misses but no stores, so too many reads may miss; record "
                             "with 'watch fetchers mutations deletions'");
    events->lost = 0;
    events->has_misses = false;
    return false;
}

struct reader *events_open(struct text *text, const struct trace_options *options,
                           struct fault *fault)
{
    struct events *events = calloc(1, sizeof *events);
    if (!events) {
        fault_record(fault, "out of memory");
        return NULL;
    }
    events->reader =
        (struct reader){events_next, 1u << TRACE_KEY | 1u << TRACE_OP | 1u << TRACE_SIZE |
                                         1u << TRACE_TTL | 1u << TRACE_TIME};
    events->text = text;
    events->fault = fault;
    events->quiet = options->quiet;
    read_ahead(events);
    bool guessed = options->format == TRACE_AUTO;
    events->from_memcached =
        guessed ? looks_like_memcached(events) : options->format == TRACE_MEMCACHED_WATCH;
    for (uint64_t at = 0; at < events->read; at++)
        drop_lookup(events, at);
    if (guessed && !events->quiet)
        log_line(LOG_ALWAYS, "reading the output of %s",
                 events->from_memcached
                     ? "memcached's watch, without the fetch that it logs before each store (else "
                       "say --format watch)"
                     : "nbqcached's watch (else say --format memcached-watch)");
    return &events->reader;
}
