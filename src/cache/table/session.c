#include <errno.h>
#include <stdlib.h>

#include "cache/table/engine.h"

enum {
    CAS_BLOCK = 1 << 12
};

struct cache_session *cache_session_create(struct cache *cache)
{
    size_t bytes =
        sizeof(struct cache_session) + (cache->slabs.chained + 1) * sizeof(struct class_share);
    struct cache_session *session = aligned_alloc(CACHE_LINE, bytes + CACHE_COPY_MAX);
    if (!session)
        return NULL;
    memset(session, 0, bytes);
    session->cache = cache;
    session->scratch = (char *)session + bytes;

    pthread_mutex_lock(&cache->accounts_lock);
    unsigned count = load_relaxed(&cache->session_count);
    if (count < CACHE_SESSIONS_MAX) {
        session->random = cache->config.seed + count;
        cache->sessions[count] = session;
        atomic_store_explicit(&cache->session_count, count + 1, memory_order_release);
    }
    pthread_mutex_unlock(&cache->accounts_lock);
    if (count < CACHE_SESSIONS_MAX)
        return session;
    free(session);
    errno = ENOMEM;
    return NULL;
}

bool sessions_empty_magazines(struct cache *cache, struct slab_class *class)
{
    bool any = false;
    for (unsigned at = 0, count = engine_session_count(cache); at < count; at++)
        any |= magazine_empty(session_magazine(cache->sessions[at], class), &cache->slabs, class);
    return any;
}

/* A flush takes its number under the same lock, so a block lies wholly before or after it. */
void session_take_cas_block(struct cache_session *session)
{
    struct cache *cache = session->cache;
    spinlock_lock(&cache->time_lock);
    session->next_cas = cache->next_cas;
    session->end_cas = cache->next_cas += CAS_BLOCK;
    spinlock_unlock(&cache->time_lock);
}

void session_forget_flushed(struct cache_session *session, uint64_t flush_cas)
{
    for (unsigned id = 1; id <= session->cache->slabs.chained; id++) {
        store_relaxed(&session->shares[id].items, 0);
        store_relaxed(&session->shares[id].bytes, 0);
    }
    /* Release: a reader of the statistics that sees this does not see the old counts. */
    atomic_store_explicit(&session->flush_seen, flush_cas, memory_order_release);
}
