/* What store, delete and arithmetic mean. cache/ops/writer.h makes each of them atomic. */
#include <ctype.h>

#include "base/number.h"
#include "cache/ops/put.h"

static uint8_t marks_of(const struct item *item)
{
    return item->bits & ~ITEM_HAS_FLAGS;
}

static struct draft draft_like(const struct entry *old)
{
    return (struct draft){.flags = item_flags(old->item, (const char *)old->item),
                          .expires = old->item->expires,
                          .marks = marks_of(old->item) & CACHE_MARK_BINARY_KEY,
                          .needs_old = true};
}

static enum cache_result draft_joined(const struct cache_session *handle, const struct entry *old,
                                      const struct cache_store *store, struct draft *draft)
{
    if (!old->node)
        return CACHE_NOT_STORED;
    if (store->compare && store->cas != old->item->cas)
        return CACHE_EXISTS;
    uint32_t old_length = entry_length(handle->session.table, old);
    if ((uint64_t)old_length + store->length > handle->max_value)
        return CACHE_TOO_LARGE;
    *draft = draft_like(old);
    bool old_first = store->mode == CACHE_APPEND;
    draft->parts[old_first] = (struct part){store->value, store->length, PART_BYTES};
    draft->parts[!old_first] = (struct part){NULL, old_length, PART_OLD_VALUE};
    return CACHE_OK;
}

static ALWAYS_INLINE enum cache_result draft_store(const struct cache_session *handle,
                                                   const struct entry *old,
                                                   const struct cache_store *store,
                                                   struct draft *draft)
{
    if (unlikely(store->mode == CACHE_APPEND || store->mode == CACHE_PREPEND))
        return draft_joined(handle, old, store, draft);
    *draft = (struct draft){.parts = {{store->value, store->length, PART_BYTES}},
                            .flags = store->flags,
                            .expires = store->expires,
                            .marks = store->marks};
    if (store->mode == CACHE_ADD)
        return old->node ? CACHE_NOT_STORED : CACHE_OK;
    if (likely(store->mode == CACHE_SET && !store->compare))
        return CACHE_OK;
    if (!old->node)
        return store->compare ? CACHE_NOT_FOUND : CACHE_NOT_STORED;
    draft->needs_old = true;
    if (!store->compare || store->cas == old->item->cas)
        return CACHE_OK;
    if (!store->invalidate || store->cas > old->item->cas)
        return CACHE_EXISTS;
    draft->expires = old->item->expires;
    draft->marks |= CACHE_MARK_STALE | (marks_of(old->item) & CACHE_MARK_TOKEN_SENT);
    return CACHE_OK;
}

static void count_failed_store(struct writer *writer, const struct cache_store *store,
                               enum cache_result result)
{
    struct session *session = writer->session;
    uint64_t size = item_prefix_size(writer->key->length, store->flags) + (uint64_t)store->length;
    unsigned class_id = slabs_class_for(&session->table->slabs, size)->id;
    if (result == CACHE_TOO_LARGE)
        session_count(session, 0, CACHE_STORE_TOO_LARGE);
    else if (result == CACHE_NO_MEMORY)
        session_count(session, class_id, CACHE_STORE_NO_MEMORY);
    else
        session_count(session, class_id, CACHE_CMD_SET);
    if (result == CACHE_EXISTS)
        session_count(session, writer->entry.class->id, CACHE_CAS_BADVAL);
    else if (result == CACHE_NOT_FOUND)
        session_count(session, 0, CACHE_CAS_MISSES);
}

enum cache_result cache_store(struct cache_session *handle, const struct cache_key *key,
                              const struct cache_store *store, uint64_t *cas)
{
    struct session *session = &handle->session;
    const struct table *table = session->table;
    struct writer writer;
    writer_begin(&writer, handle, key);
    enum cache_result result = store->length > handle->max_value ? CACHE_TOO_LARGE : CACHE_OK;
    for (enum put_result put = PUT_AGAIN; result == CACHE_OK && put != PUT_DONE;) {
        struct draft draft;
        result = draft_store(handle, &writer.entry, store, &draft);
        if (result == CACHE_OK && (put = put_draft(&writer, &draft)) == PUT_NO_MEMORY)
            result = CACHE_NO_MEMORY;
    }

    *cas = 0;
    if (likely(result == CACHE_OK)) {
        *cas = writer.entry.item->cas;
        session_count(session, writer.entry.class->id, CACHE_CMD_SET);
        session_count(session, writer.entry.class->id, CACHE_TOTAL_ITEMS);
        if (store->compare && (store->mode == CACHE_SET || store->mode == CACHE_REPLACE))
            session_count(session, writer.entry.class->id, CACHE_CAS_HITS);
    } else {
        count_failed_store(&writer, store, result);
        if (writer.entry.node && store->mode == CACHE_SET && !store->compare)
            writer_remove(&writer);
        else if (writer.entry.node && store->mode == CACHE_ADD)
            entry_bump(table, &writer.entry); /* as in memcached */
    }
    writer_end(&writer);
    return result;
}

enum cache_result cache_delete(struct cache_session *handle, const struct cache_key *key,
                               const struct cache_delete *how)
{
    struct session *session = &handle->session;
    struct writer writer;
    const struct entry *entry = &writer.entry;
    writer_begin(&writer, handle, key);
    uint64_t cas = 0;
    while (how->invalidate && entry->node && !(cas = writer_take_cas(&writer)))
        continue;

    enum cache_result result = CACHE_OK;
    if (!entry->node)
        result = CACHE_NOT_FOUND;
    else if (how->compare && how->cas != entry->item->cas)
        result = CACHE_EXISTS;
    if (!how->uncounted && result == CACHE_OK)
        session_count(session, entry->class->id, CACHE_DELETE_HITS);
    else if (!how->uncounted)
        session_count(session, 0, CACHE_DELETE_MISSES);

    if (result == CACHE_OK && how->invalidate)
        writer_amend(&writer, cas, how->touch ? how->expires : entry->item->expires,
                     (marks_of(entry->item) & ~CACHE_MARK_TOKEN_SENT) | CACHE_MARK_STALE);
    else if (result == CACHE_OK)
        writer_remove(&writer);
    writer_end(&writer);
    return result;
}

/* Only a chain's first link is searched. A number beyond it would stand behind kilobytes of white
 * space. */
static bool read_number(const struct table *table, const struct entry *entry, uint64_t *number)
{
    uint32_t offset = item_value_offset(entry->item);
    uint32_t length = entry_length(table, entry);
    const char *value = (const char *)entry->item + offset;
    if (table_is_chained(table, entry->class->id) && length > LINK_PAYLOAD - offset)
        for (length = LINK_PAYLOAD - offset; length && isdigit((uint8_t)value[length - 1]);)
            length--; /* these digits may go on in the next link */
    return number_parse_lenient(value, length, number);
}

/* When the new number fits, memcached changes only the digits. So there the item keeps its marks
 * and stays fetched, and here it does too. */
static bool fits_in_place(const struct table *table, const struct entry *old,
                          const struct draft *draft)
{
    return old->node && draft->parts[0].length <= entry_length(table, old);
}

static enum cache_result draft_number(const struct table *table, const struct entry *old,
                                      const struct cache_arithmetic *how, uint64_t *number,
                                      char *digits, struct draft *draft)
{
    uint32_t old_length = 0;
    if (!old->node) {
        if (!how->vivify)
            return CACHE_NOT_FOUND;
        *number = how->initial;
        *draft = (struct draft){.expires = how->vivify_expires, .marks = how->marks};
    } else {
        old_length = entry_length(table, old);
        if (old_length && how->compare && how->cas != old->item->cas)
            return CACHE_EXISTS;
        if (!read_number(table, old, number))
            return CACHE_NOT_NUMBER;
        *number = how->decrement ? *number - MIN_OF(*number, how->delta) : *number + how->delta;
        *draft = draft_like(old);
    }
    uint32_t length = number_format(digits, *number) - digits;
    draft->parts[0] = (struct part){digits, length, PART_BYTES};
    draft->parts[1] = (struct part){NULL, old_length - MIN_OF(old_length, length), PART_SPACES};
    if (fits_in_place(table, old, draft))
        draft->marks = marks_of(old->item);
    if (how->touch)
        draft->expires = how->expires;
    return CACHE_OK;
}

enum cache_result cache_arithmetic(struct cache_session *handle, const struct cache_key *key,
                                   const struct cache_arithmetic *how, uint64_t *number,
                                   struct cache_item *item)
{
    struct session *session = &handle->session;
    struct writer writer;
    writer_begin(&writer, handle, key);
    enum cache_result result = CACHE_OK;
    bool found = false, fetched = false;
    for (enum put_result put = PUT_AGAIN; result == CACHE_OK && put != PUT_DONE;) {
        char digits[NUMBER_DIGITS_MAX];
        struct draft draft;
        found = writer.entry.node;
        result = draft_number(session->table, &writer.entry, how, number, digits, &draft);
        fetched = result == CACHE_OK && fits_in_place(session->table, &writer.entry, &draft) &&
                  load_relaxed(table_last_use(session->table, writer.entry.node)) & USE_FETCHED;
        if (result == CACHE_OK && (put = put_draft(&writer, &draft)) == PUT_NO_MEMORY)
            result = CACHE_NO_MEMORY;
    }

    if (result == CACHE_OK) {
        unsigned class_id = writer.entry.class->id;
        enum cache_counter hit = how->decrement ? CACHE_DECR_HITS : CACHE_INCR_HITS;
        session_count(session, class_id, found ? hit : CACHE_TOTAL_ITEMS);
        if (fetched)
            entry_record_use(session->table, writer.entry.node, USE_FETCHED);
        entry_describe(session->table, &writer.entry, item);
    } else if (result == CACHE_NOT_FOUND) {
        session_count(session, 0, how->decrement ? CACHE_DECR_MISSES : CACHE_INCR_MISSES);
    }
    writer_end(&writer);
    return result;
}
