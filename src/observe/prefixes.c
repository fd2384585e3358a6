#include "observe/prefixes.h"

#include <stdlib.h>

#include "base/hash.h"
#include "base/random.h"
#include "base/spinlock.h"

enum {
    BUCKETS = 1024
};

struct prefix {
    struct prefix *next;
    uint64_t counts[PREFIX_EVENTS];
    uint8_t length;
    char bytes[];
};

struct prefix_bucket {
    struct spinlock lock; /* guards the chain and its counts */
    struct prefix *first;
};

struct prefixes {
    /* These have a cache line that counting does not write: every batch reads `enabled`. */
    _Alignas(CACHE_LINE) _Atomic bool enabled;
    char delimiter;
    uint64_t seed;

    _Alignas(CACHE_LINE) _Atomic unsigned count;
    _Atomic uint64_t dropped;
    struct prefix_bucket buckets[BUCKETS];
};

struct prefixes *prefixes_create(char delimiter, bool enabled)
{
    struct prefixes *prefixes = aligned_alloc(CACHE_LINE, sizeof *prefixes);
    if (prefixes)
        *prefixes =
            (struct prefixes){.enabled = enabled, .delimiter = delimiter, .seed = random_seed()};
    return prefixes;
}

void prefixes_destroy(struct prefixes *prefixes)
{
    prefixes_clear(prefixes);
    free(prefixes);
}

void prefixes_enable(struct prefixes *prefixes, bool enabled)
{
    store_relaxed(&prefixes->enabled, enabled);
}

bool prefixes_enabled(const struct prefixes *prefixes)
{
    return load_relaxed(&prefixes->enabled);
}

/* The caller holds the bucket's lock. Returns NULL if there is no room for a new prefix. */
static struct prefix *find_or_add(struct prefixes *prefixes, struct prefix_bucket *bucket,
                                  const char *bytes, uint8_t length)
{
    for (struct prefix *prefix = bucket->first; prefix; prefix = prefix->next) {
        if (prefix->length == length && !memcmp(prefix->bytes, bytes, length))
            return prefix;
    }
    struct prefix *prefix = NULL;
    if (atomic_fetch_add(&prefixes->count, 1) < PREFIXES_MAX)
        prefix = calloc(1, sizeof *prefix + length);
    if (!prefix) {
        atomic_fetch_sub(&prefixes->count, 1);
        return NULL;
    }
    prefix->length = length;
    memcpy(prefix->bytes, bytes, length);
    prefix->next = bucket->first;
    bucket->first = prefix;
    return prefix;
}

void prefixes_count(struct prefixes *prefixes, const struct cache_key *key, enum prefix_event event)
{
    const char *end = memchr(key->bytes, prefixes->delimiter, key->length);
    if (!end)
        return;
    uint8_t length = (uint8_t)(end - key->bytes);
    struct prefix_bucket *bucket =
        &prefixes->buckets[hash_bytes(key->bytes, length, prefixes->seed) % BUCKETS];
    spinlock_lock(&bucket->lock);
    struct prefix *prefix = find_or_add(prefixes, bucket, key->bytes, length);
    if (prefix)
        prefix->counts[event]++;
    else
        atomic_fetch_add_explicit(&prefixes->dropped, 1, memory_order_relaxed);
    spinlock_unlock(&bucket->lock);
}

void prefixes_clear(struct prefixes *prefixes)
{
    for (size_t at = 0; at < BUCKETS; at++) {
        struct prefix_bucket *bucket = &prefixes->buckets[at];
        spinlock_lock(&bucket->lock);
        struct prefix *prefix = bucket->first;
        bucket->first = NULL;
        spinlock_unlock(&bucket->lock);
        for (struct prefix *next; prefix; prefix = next) {
            next = prefix->next;
            free(prefix);
            atomic_fetch_sub(&prefixes->count, 1);
        }
    }
}

uint64_t prefixes_dropped(const struct prefixes *prefixes)
{
    return load_relaxed(&prefixes->dropped);
}

void prefixes_visit(struct prefixes *prefixes, prefix_visitor *visit, void *context)
{
    for (size_t at = 0; at < BUCKETS; at++) {
        struct prefix_bucket *bucket = &prefixes->buckets[at];
        spinlock_lock(&bucket->lock);
        for (const struct prefix *prefix = bucket->first; prefix; prefix = prefix->next)
            visit(context, prefix->bytes, prefix->length, prefix->counts);
        spinlock_unlock(&bucket->lock);
    }
}
