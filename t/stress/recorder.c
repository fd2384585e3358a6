#include "stress/recorder.h"

#include <poll.h>
#include <stdlib.h>
#include <string.h>

#include "base/number.h"
#include "base/race.h"
#include "base/random.h"

enum {
    CAS_HINTS = 1024
};

static struct event *events;
static size_t event_capacity;
static _Atomic size_t event_count;
static _Atomic uint64_t moments;
static _Atomic uint64_t cas_hints[CAS_HINTS]; /* by key: what a reply has shown lately */
static _Thread_local struct recorder *own_recorder;

struct event *recorder_start_history(size_t capacity)
{
    events = malloc(capacity * sizeof *events);
    ck_assert_ptr_nonnull(events);
    event_capacity = capacity;
    store_relaxed(&event_count, 0);
    for (size_t at = 0; at < CAS_HINTS; at++)
        store_relaxed(&cas_hints[at], UINT64_MAX);
    return events;
}

size_t recorder_event_count(void)
{
    return load_relaxed(&event_count);
}

/* Fences, which ThreadSanitizer does not see: the recorder must not hide the cache's races. */
static uint64_t next_moment(void)
{
    memory_fence(memory_order_seq_cst);
    uint64_t moment = atomic_fetch_add_explicit(&moments, 1, memory_order_relaxed);
    memory_fence(memory_order_seq_cst);
    return moment;
}

struct event *recorder_new_event(enum event_kind kind, uint32_t key)
{
    size_t at = atomic_fetch_add_explicit(&event_count, 1, memory_order_relaxed);
    if (at >= event_capacity)
        ck_abort_msg("the history is full");
    events[at] = (struct event){.kind = kind, .key = key};
    return &events[at];
}

static void end(struct event *event)
{
    event->end = next_moment();
    event->latest = cache_now(cache);
}

void recorder_begin(struct recorder *recorder, struct event *call)
{
    recorder->call = call;
    call->earliest = cache_now(cache);
    call->start = next_moment();
}

void recorder_end(struct recorder *recorder)
{
    struct event *call = recorder->call;
    end(call);
    if (call->seen.cas)
        store_relaxed(&cas_hints[call->key % CAS_HINTS], call->seen.cas);
    if (recorder->eviction)
        end(recorder->eviction);
    recorder->call = recorder->eviction = NULL;
}

static void see_item(struct event *event, const struct cache_item *item)
{
    event->seen.cas = item->cas;
    event->seen.length = item->length;
    event->seen.flags = item->flags;
    event->seen.expires = item->expires;
    event->seen.marks = item->marks;
}

/* The item leaves the index after this report and before the thread's next one. It was judged live,
 * and a flush that came after that judgement counts as later: both may precede the report, so the
 * event starts with the call that caused it. */
void recorder_note_eviction(void *context, const char *key, size_t key_length,
                            const struct cache_item *item)
{
    (void)context;
    struct recorder *recorder = own_recorder;
    uint64_t number = 0;
    number_parse(key + 1, key_length - 1, &number);
    struct event *event = recorder_new_event(EVENT_EVICTION, number);
    if (recorder->eviction)
        end(recorder->eviction);
    recorder->eviction = event;
    event->start = recorder->call->start;
    event->earliest = recorder->call->earliest;
    see_item(event, item);
}

static uint64_t pick(struct recorder *recorder, uint64_t bound)
{
    return random_below(&recorder->random, bound);
}

/* Draws what all kinds of request may have. */
static struct event *draw_event(struct recorder *recorder, enum event_kind kind, uint32_t key)
{
    struct event *event = recorder_new_event(kind, key);
    event->given.expires = pick(recorder, 4) ? CACHE_NEVER : cache_now(cache) + pick(recorder, 3);
    event->chosen_cas = pick(recorder, 8) ? 0 : random_next(&recorder->random) | 1;
    event->given.cas = load_relaxed(&cas_hints[key % CAS_HINTS]);
    return event;
}

/* A client may take its time between two calls. */
static void dawdle(struct recorder *recorder)
{
    for (unsigned turns = pick(recorder, 8) ? 0 : pick(recorder, 64); turns; turns--)
        race_maybe_yield();
}

static void read_pinned_value(struct recorder *recorder)
{
    struct event *event = recorder->pinned;
    if (!event)
        return;
    uint32_t rest = recorder->pin.remaining;
    cache_pin_read(recorder->session, &recorder->pin, recorder->value, rest);
    event->seen.digest = history_digest_more(event->seen.digest, recorder->value, rest);
    cache_unpin(recorder->session, &recorder->pin);
    recorder->pinned = NULL;
}

static bool take_hit(struct recorder *recorder, struct event *event, struct cache_read *read)
{
    if (!cache_read_value(recorder->session, read, recorder->value))
        return false;
    if (read->item.length > HISTORY_VALUE_MAX)
        ck_abort_msg("a value is longer than any that was stored");
    see_item(event, &read->item);
    event->won = read->won;
    event->seen.digest = history_digest(recorder->value, read->copied);
    if (read->pin.body) {
        read_pinned_value(recorder);
        recorder->pin = read->pin;
        recorder->pinned = event;
    }
    return true;
}

static void call_get(struct recorder *recorder, struct event *event, const struct cache_key *key)
{
    struct cache_read read;
    struct cache_key prepared = *key;
    cache_prepare(recorder->session, &prepared, 1);
    dawdle(recorder);
    for (unsigned attempt = 0; cache_get(recorder->session, &prepared, attempt, &read); attempt++) {
        dawdle(recorder);
        if (take_hit(recorder, event, &read))
            return;
    }
    event->result = read.pending ? CACHE_PENDING : CACHE_NOT_FOUND;
}

static void call_fetch(struct recorder *recorder, struct event *event, const struct cache_key *key)
{
    event->touch = pick(recorder, 2);
    event->vivify = !pick(recorder, 4);
    event->may_win = pick(recorder, 2);
    struct cache_fetch fetch = {.touch = event->touch,
                                .vivify = event->vivify,
                                .may_win = event->may_win,
                                .expires = event->given.expires,
                                .vivify_expires = event->given.expires};
    struct cache_read read;
    event->result = cache_fetch(recorder->session, key, &fetch, &read);
    if (event->result == CACHE_OK)
        take_hit(recorder, event, &read);
}

/* Some numbers are about to wrap, and some are padded to any length. */
static void make_number(struct recorder *recorder, struct version *given)
{
    given->number = pick(recorder, 8) ? pick(recorder, 1000) : UINT64_MAX - pick(recorder, 100);
    uint32_t digits = number_format(recorder->value, given->number) - recorder->value;
    given->length = pick(recorder, 4) ? digits : MAX_OF(given->length, digits);
    given->shape = given->length > digits ? SHAPE_DIGITS_SPACED : SHAPE_DIGITS;
    memset(recorder->value + digits, ' ', given->length - digits);
}

/* Sends the store's value in random steps. If memory runs out, the store is left to copy it. */
static void upload_value(struct recorder *recorder, const struct cache_key *key,
                         struct cache_store *store, struct cache_upload *upload)
{
    cache_upload_begin(upload, key->length, store->length);
    while (upload->received < store->length) {
        size_t bytes = 1 + pick(recorder, store->length - upload->received);
        if (!cache_upload_reserve(recorder->session, upload, bytes)) {
            cache_upload_end(recorder->session, upload);
            return;
        }
        cache_upload_write(recorder->session, upload, store->value + upload->received, bytes);
        dawdle(recorder);
    }
    store->value = NULL;
    store->upload = upload;
}

static void call_set(struct recorder *recorder, struct event *event, const struct cache_key *key)
{
    struct version *given = &event->given;
    given->flags = pick(recorder, 2) ? random_next(&recorder->random) : 0;
    if (event->mode <= CACHE_REPLACE && !pick(recorder, 3)) {
        make_number(recorder, given);
    } else {
        make_value(recorder->value, given->length, random_next(&recorder->random));
        recorder->value[0] = (char)('a' + pick(recorder, 26));
    }
    given->digest = history_digest(recorder->value, given->length);
    struct cache_store store = {.value = recorder->value,
                                .length = given->length,
                                .flags = given->flags,
                                .expires = given->expires,
                                .mode = event->mode,
                                .compare = event->compare,
                                .new_cas = {event->chosen_cas, event->chosen_cas},
                                .cas = given->cas};
    struct cache_upload upload;
    if (store.length >= CACHE_UPLOAD_MIN && store.length <= HISTORY_VALUE_MAX && pick(recorder, 2))
        upload_value(recorder, key, &store, &upload);
    struct cache_stored stored;
    event->result = cache_store(recorder->session, key, &store, &stored);
    event->seen.cas = stored.cas;
    if (store.upload)
        cache_upload_end(recorder->session, &upload);
}

static void call_store(struct recorder *recorder, struct event *event, const struct cache_key *key)
{
    event->mode = pick(recorder, CACHE_PREPEND + 1);
    event->compare = !pick(recorder, event->mode == CACHE_SET ? 2 : 8);
    if (!pick(recorder, 256))
        event->given.length = HISTORY_VALUE_MAX + 1;
    call_set(recorder, event, key);
}

static void call_delete(struct recorder *recorder, struct event *event, const struct cache_key *key)
{
    event->compare = !pick(recorder, 4);
    event->invalidate = !pick(recorder, 3);
    event->touch = pick(recorder, 2);
    struct cache_delete how = {.compare = event->compare,
                               .cas = event->given.cas,
                               .invalidate = event->invalidate,
                               .touch = event->touch,
                               .expires = event->given.expires,
                               .new_cas = {event->chosen_cas, event->chosen_cas}};
    event->result = cache_delete(recorder->session, key, &how);
}

static void call_arithmetic(struct recorder *recorder, struct event *event,
                            const struct cache_key *key)
{
    event->decrement = !pick(recorder, 3);
    event->vivify = pick(recorder, 2);
    event->touch = !pick(recorder, 8);
    event->given.number = pick(recorder, 200);
    struct cache_arithmetic how = {.delta = event->given.number,
                                   .initial = event->given.number,
                                   .decrement = event->decrement,
                                   .vivify = event->vivify,
                                   .touch = event->touch,
                                   .expires = event->given.expires,
                                   .vivify_expires = event->given.expires};
    struct cache_item item;
    event->result = cache_arithmetic(recorder->session, key, &how, &event->seen.number, &item);
    if (event->result == CACHE_OK)
        see_item(event, &item);
}

static const struct call {
    enum event_kind kind;
    unsigned weight;
    void (*make)(struct recorder *recorder, struct event *event, const struct cache_key *key);
} calls[] = {
    {EVENT_STORE, 3, call_set},     {EVENT_STORE, 4, call_store},
    {EVENT_READ, 8, call_get},      {EVENT_READ, 2, call_fetch},
    {EVENT_DELETE, 1, call_delete}, {EVENT_ARITHMETIC, 2, call_arithmetic},
};

static void load_value(struct recorder *recorder, const struct cache_key *key)
{
    int fds[CACHE_PORT_FDS];
    cache_port_fds(recorder->port, fds);
    cache_loads_begin(recorder->loads);
    cache_loads_add(recorder->loads, key);
    cache_loads_submit(recorder->loads);
    dawdle(recorder);
    cache_port_run(recorder->port, -1, 0);
    while (!cache_loads_are_done(recorder->loads)) {
        struct pollfd polled[] = {{fds[0], POLLIN, 0}, {fds[1], POLLIN, 0}};
        poll(polled, COUNT_OF(polled), -1);
        cache_port_run(recorder->port, polled[0].revents ? fds[0] : -1, 0);
    }
    dawdle(recorder);
}

/* Repeats the call, with the same choices, until it is no longer pending. */
static void make_with_disk(struct recorder *recorder, const struct call *call, struct event *event,
                           const struct cache_key *key)
{
    const struct event drawn = *event;
    const uint64_t random = recorder->random;
    for (;;) {
        cache_loads_enter(recorder->loads);
        call->make(recorder, event, key);
        cache_loads_leave(recorder->loads, key);
        if (event->result != CACHE_PENDING)
            break;
        load_value(recorder, key);
        *event = drawn;
        recorder->random = random;
    }
    if (call->kind == EVENT_STORE && !pick(recorder, 4))
        cache_disk_write_through(recorder->session, key);
}

static void record(struct recorder *recorder, const struct call *call, uint32_t number,
                   uint32_t length)
{
    struct numbered_key key;
    numbered_key_init(&key, recorder->session, number);
    struct event *event = draw_event(recorder, call->kind, number);
    if (call->kind == EVENT_STORE)
        event->given.length = pick(recorder, length);
    recorder_begin(recorder, event);
    if (recorder->port)
        make_with_disk(recorder, call, event, &key.key);
    else
        call->make(recorder, event, &key.key);
    recorder_end(recorder);
    if (!pick(recorder, 4))
        read_pinned_value(recorder);
}

void recorder_set(struct recorder *recorder, uint32_t key, uint32_t length)
{
    record(recorder, &calls[0], key, length);
}

void recorder_any(struct recorder *recorder, uint32_t key, uint32_t length)
{
    unsigned total = 0;
    for (size_t at = 0; at < COUNT_OF(calls); at++)
        total += calls[at].weight;
    const struct call *call = calls;
    for (unsigned left = pick(recorder, total); left >= call->weight; call++)
        left -= call->weight;
    record(recorder, call, key, length);
}

void recorder_enter(struct recorder *recorder, bool with_disk)
{
    own_recorder = recorder;
    if (with_disk && (!(recorder->port = cache_port_create(recorder->session)) ||
                      !(recorder->loads = cache_loads_create(recorder->port))))
        ck_abort_msg("there is no way to the disk");
}

void recorder_leave(struct recorder *recorder)
{
    if (recorder->port) {
        cache_loads_destroy(recorder->loads);
        cache_port_destroy(recorder->port);
    }
    read_pinned_value(recorder);
}
