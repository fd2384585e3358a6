/* Reads under the shard's lock: those that change the item or report its use, and gets that could
 * not do without the lock. */
#include "cache/ops/loads.h"
#include "cache/ops/put.h"
#include "cache/table/body.h"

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
    if (writer->before == ENTRY_LIVE)
        return;
    bool expired = writer->before == ENTRY_EXPIRED;
    session_count(session, 0, expired ? CACHE_GET_EXPIRED : CACHE_GET_FLUSHED);
    writer->handle->dead_hash = writer->key->hash;
    writer->handle->dead_cause = expired ? CACHE_MISS_EXPIRED : CACHE_MISS_FLUSHED;
}

enum cache_miss cache_take_miss(struct cache_session *handle, const struct cache_key *key)
{
    enum cache_miss cause = handle->dead_hash == key->hash ? handle->dead_cause : CACHE_MISS_ABSENT;
    handle->dead_cause = CACHE_MISS_ABSENT;
    return cause;
}

static bool wins(const struct cache_fetch *fetch, uint8_t marks, cache_time before,
                 cache_time after)
{
    cache_time expires = fetch->win_after_touch ? after : before;
    return fetch->may_win && !(marks & CACHE_MARK_TOKEN_SENT) &&
           (marks & CACHE_MARK_STALE || (expires != CACHE_NEVER && expires < fetch->win_before));
}

static void take_value(struct writer *writer, struct cache_read *read)
{
    struct cache_session *handle = writer->handle;
    const struct entry *entry = &writer->entry;
    if (unlikely(item_is_stub(entry->item))) {
        struct part value = loads_take_value(writer);
        read->value = value.bytes;
        read->copied = value.length;
        return;
    }
    struct part parts[2] = {part_of_entry(entry)};
    if (parts[0].length > CACHE_COPY_MAX) {
        body_pin(&handle->session, parts[0].body);
        read->pin = body_cursor(parts[0].body, parts[0].length - parts[0].direct);
        parts[0] = part_of_bytes(parts[0].bytes, parts[0].direct);
    }
    read->value = handle->scratch;
    read->copied = parts[0].length;
    draft_copy_value(&handle->session.table->pool, parts, handle->scratch);
}

static void fetch_entry(struct writer *writer, const struct cache_fetch *fetch, bool created,
                        struct cache_read *read)
{
    const struct table *table = writer->session->table;
    const struct entry *entry = &writer->entry;
    *read = (struct cache_read){0};
    struct cache_item *item = &read->item;
    entry_describe(table, entry, item);
    item->created = created;
    if (created) {
        item->marks = fetch->marks;
        read->won = true;
    } else {
        item->expires = fetch->touch ? fetch->expires : item->old_expires;
        read->won = wins(fetch, item->marks, item->old_expires, item->expires);
        struct amendment change = {.expires = item->expires,
                                   .marks = item->marks | (read->won ? CACHE_MARK_TOKEN_SENT : 0)};
        if (read->won || item->expires != item->old_expires)
            writer_amend(writer, &change);
        if (!fetch->no_bump)
            entry->class->policy->type->hit(entry->class->policy, entry->node);
    }
    if (!fetch->no_bump)
        entry_record_use(table, entry->node, USE_FETCHED);
    if (!fetch->no_value)
        take_value(writer, read);
}

/* The item is stored as the fetch will leave it, or a lock-free reader could see it half made, and
 * take it for a real, empty value. */
static enum put_result vivify(struct writer *writer, const struct cache_fetch *fetch)
{
    struct draft draft = {.expires = fetch->vivify_expires,
                          .new_cas = fetch->new_cas,
                          .marks = fetch->marks | CACHE_MARK_TOKEN_SENT};
    return put_draft(writer, &draft);
}

enum cache_result cache_fetch(struct cache_session *handle, const struct cache_key *key,
                              const struct cache_fetch *fetch, struct cache_read *read)
{
    struct writer writer;
    writer_begin(&writer, handle, key);
    if (!writer.entry.node && !fetch->uncounted)
        ghosts_note_miss(handle->ghosts, key->hash);
    uint8_t fields = fetch->touch && fetch->expires ? ITEM_EXPIRES : 0;
    enum put_result put = PUT_AGAIN;
    bool missing = false;
    while (put == PUT_AGAIN) {
        if (!fetch->no_value && !loads_have_value(&writer)) {
            writer_end(&writer);
            return CACHE_PENDING;
        }
        missing = !writer.entry.node;
        put = !missing        ? put_add_fields(&writer, fields)
              : fetch->vivify ? vivify(&writer, fetch)
                              : PUT_DONE;
    }
    /* The item must not outlive the expiry time that there was no room for. */
    if (put == PUT_NO_MEMORY && !missing && writer.entry.node)
        writer_remove(&writer);

    bool found = put == PUT_DONE && writer.entry.node;
    count_fetch(&writer, fetch, found && !missing);
    if (found && missing)
        session_count(&handle->session, writer.entry.class->id, CACHE_TOTAL_ITEMS);
    if (found)
        fetch_entry(&writer, fetch, missing, read);
    writer_end(&writer);
    return found ? CACHE_OK : put == PUT_NO_MEMORY ? CACHE_NO_MEMORY : CACHE_NOT_FOUND;
}
