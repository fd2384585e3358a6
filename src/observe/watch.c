/* All watchers read one ring of events, which exists while there is a watcher. Logging copies an
 * event over the oldest, so its cost depends on neither their number nor their speed; each watcher
 * formats its own lines, outside the lock. */
#include "observe/watch.h"

#include <assert.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdlib.h>
#include <time.h>

#include "base/spinlock.h"
#include "observe/watch_event.h"

enum {
    KINDS = 5,
    EVENTS_A_READ = 256,
};

/* A place in the sequence of all events. */
struct position {
    uint64_t events;
    uint64_t of_kind[KINDS];
};

struct watch {
    _Alignas(
        CACHE_LINE) _Atomic unsigned kinds; /* has a cache line to itself: every batch reads it */

    _Alignas(CACHE_LINE) struct spinlock lock; /* guards these three */
    struct watch_event *ring;
    struct position oldest, next;

    pthread_mutex_t watchers_lock; /* guards these two, and allocating and freeing the ring */
    unsigned watchers;
    unsigned watchers_of_kind[KINDS];

    _Atomic uint64_t sent, skipped;
    struct cache *cache;
};

struct watcher {
    struct watch *watch;
    unsigned kinds;
    struct position position;
};

struct watch *watch_create(void)
{
    struct watch *watch = aligned_alloc(CACHE_LINE, sizeof *watch);
    if (watch)
        *watch = (struct watch){.watchers_lock = PTHREAD_MUTEX_INITIALIZER};
    return watch;
}

void watch_set_cache(struct watch *watch, struct cache *cache)
{
    watch->cache = cache;
}

void watch_destroy(struct watch *watch)
{
    assert(!watch->watchers);
    free(watch);
}

unsigned watch_kinds(const struct watch *watch)
{
    return load_relaxed(&watch->kinds);
}

static void advance(struct position *position, const struct watch_event *event)
{
    position->events++;
    position->of_kind[event->kind]++;
}

static void log_event(struct watch *watch, enum watch_kind kind, struct watch_event *event,
                      const char *key, size_t key_length)
{
    event->kind = (uint8_t)__builtin_ctz(kind);
    event->key_length = (uint8_t)MIN_OF(key_length, CACHE_KEY_MAX);
    memcpy(event->key, key, event->key_length);
    clock_gettime(CLOCK_REALTIME, &event->time);

    spinlock_lock(&watch->lock);
    if (watch->ring) {
        struct watch_event *slot = &watch->ring[watch->next.events % WATCH_RING_EVENTS];
        if (watch->next.events - watch->oldest.events == WATCH_RING_EVENTS)
            advance(&watch->oldest, slot);
        *slot = *event;
        advance(&watch->next, event);
    }
    spinlock_unlock(&watch->lock);
}

static int32_t seconds_left(const struct watch *watch, cache_time expires, int32_t never)
{
    int64_t left = (int64_t)expires - cache_now(watch->cache);
    return expires == CACHE_NEVER ? never : (int32_t)MAX_OF(MIN_OF(left, INT32_MAX), -1);
}

void watch_log_fetch(struct watch *watch, int connection, const struct cache_key *key,
                     const struct cache_item *item)
{
    struct watch_event event = {.type = EVENT_HIT,
                                .connection = connection,
                                .class_id = item->class_id,
                                .size = item->length};
    log_event(watch, WATCH_FETCHES, &event, key->bytes, key->length);
}

void watch_log_miss(struct watch *watch, int connection, const struct cache_key *key,
                    enum cache_miss cause)
{
    struct watch_event event = {.type = EVENT_MISS, .connection = connection, .result = cause};
    log_event(watch, WATCH_FETCHES, &event, key->bytes, key->length);
}

void watch_log_store(struct watch *watch, int connection, const struct cache_key *key,
                     const struct cache_store *store, enum cache_result result, unsigned class_id)
{
    struct watch_event event = {
        .connection = connection,
        .result = result,
        .type = EVENT_STORE,
        .mode = store->compare && store->mode == CACHE_SET ? EVENT_MODE_CAS : (int)store->mode,
        .class_id = (uint8_t)class_id,
        .ttl = seconds_left(watch, store->expires, 0),
        .size = store->length,
    };
    log_event(watch, WATCH_MUTATIONS, &event, key->bytes, key->length);
}

void watch_log_eviction(void *watch, const char *key, size_t key_length,
                        const struct cache_item *item)
{
    struct watch_event event = {
        .type = EVENT_EVICTION,
        .fetched = item->fetched,
        .ttl = seconds_left(watch, item->expires, -1),
        .idle_seconds = item->idle_seconds,
        .class_id = item->class_id,
        .size = item->length,
    };
    log_event(watch, WATCH_EVICTIONS, &event, key, key_length);
}

void watch_log_deletion(struct watch *watch, const struct cache_key *key,
                        const struct cache_item *item, bool meta)
{
    struct watch_event event = {
        .type = EVENT_DELETION, .meta = meta, .class_id = item->class_id, .size = item->length};
    log_event(watch, WATCH_DELETIONS, &event, key->bytes, key->length);
}

void watch_log_connection(struct watch *watch, int connection, enum watch_connection_event what,
                          const char *host, uint16_t port)
{
    struct watch_event event = {
        .type = EVENT_CONNECTION, .connection = connection, .result = what, .port = port};
    log_event(watch, WATCH_CONNECTIONS, &event, host ? host : "", host ? strlen(host) : 0);
}

void watch_log_tls_error(struct watch *watch, int connection, const char *message)
{
    struct watch_event event = {.type = EVENT_TLS_ERROR, .connection = connection};
    log_event(watch, WATCH_CONNECTIONS, &event, message, strlen(message));
}

/* The caller holds watchers_lock. */
static void count_watcher(struct watch *watch, unsigned kinds, int change)
{
    unsigned watched = 0;
    watch->watchers += change;
    for (unsigned kind = 0; kind < KINDS; kind++) {
        watch->watchers_of_kind[kind] += kinds >> kind & 1 ? change : 0;
        watched |= (unsigned)(watch->watchers_of_kind[kind] > 0) << kind;
    }
    store_relaxed(&watch->kinds, watched);
    cache_report_evictions(watch->cache, watched & WATCH_EVICTIONS);
}

struct watcher *watcher_create(struct watch *watch, unsigned kinds)
{
    assert(watch->cache && kinds < 1 << KINDS);
    struct watcher *watcher = malloc(sizeof *watcher);
    if (!watcher)
        return NULL;
    pthread_mutex_lock(&watch->watchers_lock);
    struct watch_event *ring = watch->ring ? watch->ring : malloc(WATCH_RING_EVENTS * sizeof *ring);
    if (ring) {
        spinlock_lock(&watch->lock);
        watch->ring = ring;
        *watcher = (struct watcher){watch, kinds, watch->next};
        spinlock_unlock(&watch->lock);
        count_watcher(watch, kinds, 1);
    } else {
        free(watcher);
        watcher = NULL;
    }
    pthread_mutex_unlock(&watch->watchers_lock);
    return watcher;
}

void watcher_destroy(struct watcher *watcher)
{
    struct watch *watch = watcher->watch;
    pthread_mutex_lock(&watch->watchers_lock);
    count_watcher(watch, watcher->kinds, -1);
    if (!watch->watchers) {
        struct watch_event *ring = watch->ring;
        spinlock_lock(&watch->lock);
        watch->ring = NULL;
        watch->oldest = watch->next;
        spinlock_unlock(&watch->lock);
        free(ring);
    }
    pthread_mutex_unlock(&watch->watchers_lock);
    free(watcher);
}

/* Copies the next event, of any kind, and counts those of the watcher's kinds that it has lost. */
static bool take_event(struct watcher *watcher, struct watch_event *event, uint64_t *lost)
{
    struct watch *watch = watcher->watch;
    spinlock_lock(&watch->lock);
    if (watcher->position.events < watch->oldest.events) {
        for (unsigned kind = 0; kind < KINDS; kind++) {
            if (watcher->kinds >> kind & 1)
                *lost += watch->oldest.of_kind[kind] - watcher->position.of_kind[kind];
        }
        watcher->position = watch->oldest;
    }
    bool found = watcher->position.events < watch->next.events;
    if (found) {
        *event = watch->ring[watcher->position.events % WATCH_RING_EVENTS];
        advance(&watcher->position, event);
    }
    spinlock_unlock(&watch->lock);
    return found;
}

bool watcher_read(struct watcher *watcher, struct buffer *lines)
{
    for (unsigned taken = 0; taken < EVENTS_A_READ; taken++) {
        struct watch_event event;
        uint64_t lost = 0;
        if (!take_event(watcher, &event, &lost))
            return false;
        if (lost) {
            buffer_printf(lines, "skipped=%" PRIu64 "\n", lost);
            atomic_fetch_add_explicit(&watcher->watch->skipped, lost, memory_order_relaxed);
        }
        if (watcher->kinds >> event.kind & 1) {
            watch_event_format(&event, watcher->position.events, lines);
            atomic_fetch_add_explicit(&watcher->watch->sent, 1, memory_order_relaxed);
        }
    }
    return true;
}

void watch_collect_stats(void *context, struct sample *sample)
{
    struct watch *watch = context;
    pthread_mutex_lock(&watch->watchers_lock);
    sample_set(sample, STAT_LOG_WATCHERS, watch->watchers);
    pthread_mutex_unlock(&watch->watchers_lock);
    spinlock_lock(&watch->lock);
    sample_set(sample, STAT_LOG_WORKER_WRITTEN, watch->next.events);
    spinlock_unlock(&watch->lock);
    sample_set(sample, STAT_LOG_WATCHER_SENT, load_relaxed(&watch->sent));
    sample_set(sample, STAT_LOG_WATCHER_SKIPPED, load_relaxed(&watch->skipped));
}
