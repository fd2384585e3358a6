#include "cache/table/session.h"

#include <stdlib.h>

bool session_init(struct session *session, struct table *table)
{
    size_t bytes = (table->slabs.last_piece + 1) * sizeof(struct session_class);
    *session = (struct session){.table = table, .classes = aligned_alloc(CACHE_LINE, bytes)};
    if (!session->classes)
        return false;
    memset(session->classes, 0, bytes);

    pthread_mutex_lock(&table->sessions_lock);
    unsigned count = load_relaxed(&table->session_count);
    bool added = count < CACHE_SESSIONS_MAX;
    if (added) {
        session->random = table->index.seed + count;
        table->sessions[count] = session;
        atomic_store_explicit(&table->session_count, count + 1, memory_order_release);
    }
    pthread_mutex_unlock(&table->sessions_lock);
    if (!added)
        session_destroy(session);
    return added;
}

void session_destroy(struct session *session)
{
    free(session->classes);
}

void session_return_chunks(struct session *session, struct slab_class *class)
{
    struct slabs *slabs = &session->table->slabs;
    magazine_empty(session_magazine(session, class), slabs, class);
    if (slabs_is_large(slabs, class))
        for (unsigned id = slabs->last_large + 1; id <= slabs->last_piece; id++)
            magazine_empty(&session->classes[id].magazine, slabs, &slabs->classes[id]);
}

void session_forget_flushed(struct session *session, uint64_t flush_sequence)
{
    for (unsigned id = 1; id <= session->table->slabs.last_large; id++) {
        store_relaxed(&session->classes[id].items, 0);
        store_relaxed(&session->classes[id].bytes, 0);
    }
    /* Release: pairs with sessions_sum_items(), which must not add the old counts to the new. */
    atomic_store_explicit(&session->flush_seen, flush_sequence, memory_order_release);
}

bool sessions_empty_magazines(struct table *table, struct slab_class *class)
{
    bool any = false;
    for (unsigned at = 0, count = table_session_count(table); at < count; at++)
        any |= magazine_empty(session_magazine(table->sessions[at], class), &table->slabs, class);
    return any;
}

uint64_t sessions_sum_counter(const struct table *table, unsigned class_id,
                              enum cache_counter counter)
{
    uint64_t sum = 0;
    for (unsigned at = table_session_count(table); at--;)
        sum += load_relaxed(&table->sessions[at]->classes[class_id].counters[counter]);
    return sum;
}

struct item_totals sessions_sum_items(const struct table *table, unsigned class_id)
{
    uint64_t flush_sequence = load_relaxed(&table->time.flush_sequence);
    int64_t items = 0, bytes = 0;
    for (unsigned at = table_session_count(table); at--;) {
        const struct session *session = table->sessions[at];
        /* A session that has not seen the latest flush has only flushed items in its counts. */
        if (atomic_load_explicit(&session->flush_seen, memory_order_acquire) != flush_sequence)
            continue;
        items += load_relaxed(&session->classes[class_id].items);
        bytes += load_relaxed(&session->classes[class_id].bytes);
    }
    /* One session's removal of an item may have been read before another's store of it. */
    return (struct item_totals){MAX_OF(items, 0), MAX_OF(bytes, 0)};
}

uint64_t sessions_sum_body_bytes(const struct table *table, unsigned class_id)
{
    int64_t bytes = 0;
    for (unsigned at = table_session_count(table); at--;)
        bytes += load_relaxed(&table->sessions[at]->classes[class_id].body_bytes);
    return MAX_OF(bytes, 0);
}

uint64_t sessions_sum_class_bytes(const struct table *table, const struct slab_class *class)
{
    uint64_t bytes = load_relaxed(&class->page_count) * pool_page_size(&table->pool);
    return bytes +
           (slabs_is_large(&table->slabs, class) ? sessions_sum_body_bytes(table, class->id) : 0);
}

int64_t sessions_sum_pinned(const struct table *table)
{
    int64_t bytes = 0;
    for (unsigned at = table_session_count(table); at--;)
        bytes += load_relaxed(&table->sessions[at]->pinned_bytes);
    return bytes;
}
