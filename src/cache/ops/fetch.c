/* Reads under the shard's lock: those that change the item or report its use, and gets that could
 * not do without the lock. */
#include "cache/ops/put.h"

static void count_fetch(const struct writer *writer, const struct cache_fetch *fetch, bool hit)
{
    struct session *session = writer->session;
    if (fetch->uncounted)
        return;
    if (hit)
        session_count(session, writer->entry.class->id,
                      fetch->touch ? CACHE_TOUCH_HITS : CACHE_GET_HITS);
    else
        session_count(session, 0, fetch->touch ? CACHE_TOUCH_MISSES : CACHE_GET_MISSES);
    if (writer->before != ENTRY_LIVE)
        session_count(session, 0,
                      writer->before == ENTRY_EXPIRED ? CACHE_GET_EXPIRED : CACHE_GET_FLUSHED);
}

static bool wins(const struct cache_fetch *fetch, uint8_t marks, cache_time before,
                 cache_time after)
{
    cache_time expires = fetch->win_after_touch ? after : before;
    return fetch->may_win && !(marks & CACHE_MARK_TOKEN_SENT) &&
           (marks & CACHE_MARK_STALE || (expires != CACHE_NEVER && expires < fetch->win_before));
}

static void take_value(struct cache_session *handle, const struct entry *entry,
                       struct cache_read *read)
{
    if (!table_is_chained(handle->session.table, entry->class->id)) {
        memcpy(handle->scratch, (const char *)entry->item + item_value_offset(entry->item),
               read->item.length);
    } else if (read->item.length <= CHAIN_COPY_MAX) {
        struct cache_pin cursor = chain_cursor(entry);
        chain_read(handle->session.table, &cursor, handle->scratch, read->item.length);
    } else {
        read->pin = chain_pin(handle->session.table, entry);
        return;
    }
    read->chunk = handle->scratch;
}

static void fetch_entry(struct writer *writer, const struct cache_fetch *fetch, bool created,
                        struct cache_read *read)
{
    const struct table *table = writer->session->table;
    const struct entry *entry = &writer->entry;
    *read = (struct cache_read){0};
    entry_describe(table, entry, &read->item);
    if (created)
        read->item.marks = fetch->marks;
    cache_time expires = fetch->touch ? fetch->expires : read->item.expires;
    read->won = created || wins(fetch, read->item.marks, read->item.expires, expires);
    if (read->won || expires != read->item.expires)
        writer_amend(writer, read->item.cas, expires,
                     read->item.marks | (read->won ? CACHE_MARK_TOKEN_SENT : 0));
    read->item.expires = expires;
    if (!fetch->no_bump && !created)
        entry->class->policy->type->hit(entry->class->policy, entry->node);
    if (!fetch->no_bump)
        entry_record_use(table, entry->node, USE_FETCHED);
    if (!fetch->no_value)
        take_value(writer->handle, entry, read);
}

/* The item is stored as the fetch will leave it, or a lock-free reader could see it half made, and
 * take it for a real, empty value. */
static enum put_result vivify(struct writer *writer, const struct cache_fetch *fetch)
{
    struct draft draft = {.expires = fetch->touch ? fetch->expires : fetch->vivify_expires,
                          .marks = fetch->marks | CACHE_MARK_TOKEN_SENT};
    return put_draft(writer, &draft);
}

enum cache_result cache_fetch(struct cache_session *handle, const struct cache_key *key,
                              const struct cache_fetch *fetch, struct cache_read *read)
{
    struct writer writer;
    writer_begin(&writer, handle, key);
    enum put_result put = PUT_AGAIN;
    while (fetch->vivify && !writer.entry.node && put == PUT_AGAIN)
        put = vivify(&writer, fetch);

    bool found = writer.entry.node, created = put == PUT_DONE;
    count_fetch(&writer, fetch, found && !created);
    if (created)
        session_count(&handle->session, writer.entry.class->id, CACHE_TOTAL_ITEMS);
    if (found)
        fetch_entry(&writer, fetch, created, read);
    writer_end(&writer);
    return found ? CACHE_OK : put == PUT_NO_MEMORY ? CACHE_NO_MEMORY : CACHE_NOT_FOUND;
}
