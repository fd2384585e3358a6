/* What store, delete and arithmetic mean. cache/ops/writer.h makes each of them atomic. */
#include <ctype.h>
#include <string.h>

#include "base/number.h"
#include "cache/ops/loads.h"
#include "cache/ops/put.h"

static struct draft draft_like(const struct entry *old)
{
    return (struct draft){.flags = entry_flags(old),
                          .expires = entry_expires(old),
                          .marks = item_marks(old->item) & CACHE_MARK_BINARY_KEY,
                          .needs_old = true,
                          .from_old = true};
}

/* Fills the part where it lies. A struct that is built in small stores and then copied in wide
 * loads stalls the processor. */
static ALWAYS_INLINE void set_new_part(struct part *part, const struct cache_store *store)
{
    assert(!store->upload || store->upload->received == store->length);
    part->bytes = store->value;
    part->direct = part->length = store->length;
    if (unlikely(store->upload))
        *part = part_of_upload(store->upload);
}

static struct part old_value(struct writer *writer)
{
    return unlikely(item_is_stub(writer->entry.item)) ? loads_take_value(writer)
                                                      : part_of_entry(&writer->entry);
}

static enum cache_result draft_joined(struct writer *writer, const struct cache_store *store,
                                      struct draft *draft)
{
    const struct entry *old = &writer->entry;
    if (!old->node)
        return CACHE_NOT_STORED;
    if (store->compare && store->cas != entry_cas(old))
        return CACHE_EXISTS;
    struct part value = old_value(writer);
    if ((uint64_t)value.length + store->length > writer->handle->max_value)
        return CACHE_TOO_LARGE;
    *draft = draft_like(old);
    bool old_first = store->mode == CACHE_APPEND;
    set_new_part(&draft->parts[old_first], store);
    draft->parts[!old_first] = value;
    draft->new_cas = store->new_cas;
    return CACHE_OK;
}

static ALWAYS_INLINE enum cache_result
draft_store(struct writer *writer, const struct cache_store *store, struct draft *draft)
{
    bool joins = store->mode == CACHE_APPEND || store->mode == CACHE_PREPEND;
    const struct entry *old = &writer->entry;
    if (unlikely(joins)) {
        if (!loads_have_value(writer))
            return CACHE_PENDING;
        if (old->node || !store->vivify)
            return draft_joined(writer, store, draft);
    }
    memset(draft, 0, sizeof *draft);
    set_new_part(&draft->parts[0], store);
    draft->upload = store->upload;
    draft->flags = store->flags;
    draft->expires = store->expires;
    draft->new_cas.given = store->new_cas.given;
    draft->new_cas.value = store->new_cas.value;
    draft->marks = store->marks;
    if (store->mode == CACHE_ADD || joins)
        return old->node ? CACHE_NOT_STORED : CACHE_OK;
    if (likely(store->mode == CACHE_SET && !store->compare))
        return CACHE_OK;
    if (!old->node)
        return store->compare ? CACHE_NOT_FOUND : CACHE_NOT_STORED;
    draft->needs_old = true;
    if (!store->compare || store->cas == entry_cas(old))
        return CACHE_OK;
    if (!store->invalidate || store->cas > entry_cas(old))
        return CACHE_EXISTS;
    draft->expires = entry_expires(old);
    draft->marks |= CACHE_MARK_STALE | (item_marks(old->item) & CACHE_MARK_TOKEN_SENT);
    return CACHE_OK;
}

static unsigned intended_class(const struct writer *writer, const struct cache_store *store)
{
    struct draft draft = {
        .flags = store->flags, .expires = store->expires, .new_cas = store->new_cas};
    uint8_t fields = draft_fields(&draft) | writer->handle->fields;
    return put_class_for(&writer->session->table->slabs, writer->key->length, fields, store->length)
        ->id;
}

static void count_failed_store(struct writer *writer, unsigned class_id, enum cache_result result)
{
    struct session *session = writer->session;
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

/* What these modes do depends on the old item, so keeping it earns a hit, as it does for a get. A
 * replace does not count: it only keeps a value fresh for the gets that may follow. */
static void note_lookup(struct writer *writer, enum cache_store_mode mode)
{
    if (mode != CACHE_ADD && mode != CACHE_APPEND && mode != CACHE_PREPEND)
        return;
    if (writer->entry.node)
        session_count(writer->session, writer->entry.class->id, CACHE_STORE_HITS);
    else
        ghosts_note_miss(writer->handle->ghosts, writer->key->hash);
}

enum cache_result cache_store(struct cache_session *handle, const struct cache_key *key,
                              const struct cache_store *store, struct cache_stored *stored)
{
    struct session *session = &handle->session;
    const struct table *table = session->table;
    struct writer writer;
    writer_begin(&writer, handle, key);
    if (unlikely(store->mode != CACHE_SET))
        note_lookup(&writer, store->mode);
    enum cache_result result = store->length > handle->max_value ? CACHE_TOO_LARGE : CACHE_OK;
    for (enum put_result put = PUT_AGAIN; result == CACHE_OK && put != PUT_DONE;) {
        struct draft draft;
        result = draft_store(&writer, store, &draft);
        if (result == CACHE_OK && (put = put_draft(&writer, &draft)) == PUT_NO_MEMORY)
            result = CACHE_NO_MEMORY;
    }

    if (likely(result == CACHE_OK)) {
        *stored = (struct cache_stored){entry_cas(&writer.entry), entry_length(&writer.entry),
                                        writer.entry.class->id};
        session_count(session, writer.entry.class->id, CACHE_CMD_SET);
        session_count(session, writer.entry.class->id, CACHE_TOTAL_ITEMS);
        if (store->compare && (store->mode == CACHE_SET || store->mode == CACHE_REPLACE))
            session_count(session, writer.entry.class->id, CACHE_CAS_HITS);
    } else if (result != CACHE_PENDING) {
        *stored = (struct cache_stored){.class_id = intended_class(&writer, store)};
        count_failed_store(&writer, stored->class_id, result);
        if (writer.entry.node && store->mode == CACHE_SET && !store->compare)
            writer_remove(&writer);
        else if (writer.entry.node && store->mode == CACHE_ADD)
            entry_bump(table, &writer.entry); /* as in memcached */
    }
    writer_end(&writer);
    return result;
}

static enum put_result invalidate(struct writer *writer, const struct cache_delete *how)
{
    const struct entry *entry = &writer->entry;
    struct amendment change = {.new_cas = how->new_cas,
                               .expires = how->touch ? how->expires : entry_expires(entry),
                               .marks = (item_marks(entry->item) & ~CACHE_MARK_TOKEN_SENT) |
                                        CACHE_MARK_STALE};
    enum put_result put = put_add_fields(writer, amendment_fields(&change));
    if (put != PUT_DONE)
        return put;
    change.sequence = writer_take_sequence(writer);
    if (!change.sequence)
        return PUT_AGAIN;
    writer_amend(writer, &change);
    return PUT_DONE;
}

static enum put_result empty(struct writer *writer, const struct cache_delete *how)
{
    struct draft draft = {.flags = how->flags,
                          .expires = how->touch ? how->expires : CACHE_NEVER,
                          .new_cas = how->new_cas,
                          .marks = how->marks | (how->invalidate ? CACHE_MARK_STALE : 0),
                          .needs_old = true};
    return put_draft(writer, &draft);
}

enum cache_result cache_delete(struct cache_session *handle, const struct cache_key *key,
                               const struct cache_delete *how)
{
    struct session *session = &handle->session;
    struct writer writer;
    const struct entry *entry = &writer.entry;
    writer_begin(&writer, handle, key);
    bool keeps = how->invalidate || how->keep_empty;
    enum cache_result result = CACHE_OK;
    for (enum put_result put = PUT_AGAIN; result == CACHE_OK && put != PUT_DONE;) {
        if (!entry->node)
            result = CACHE_NOT_FOUND;
        else if (how->compare && how->cas != entry_cas(entry))
            result = CACHE_EXISTS;
        else if (!keeps)
            break;
        else if ((put = (how->keep_empty ? empty : invalidate)(&writer, how)) == PUT_NO_MEMORY)
            result = CACHE_NO_MEMORY;
    }

    if (!how->uncounted && result == CACHE_OK)
        session_count(session, entry->class->id, CACHE_DELETE_HITS);
    else if (!how->uncounted)
        session_count(session, 0, CACHE_DELETE_MISSES);
    if (!entry->node)
        ghosts_note_delete(handle->ghosts, key->hash);
    /* A client that has asked to invalidate an item must never be served that item as fresh. */
    if (result == CACHE_NO_MEMORY ? entry->node : result == CACHE_OK && !keeps)
        writer_remove(&writer);
    writer_end(&writer);
    return result;
}

/* Only the start of a large value is searched. A number beyond it would stand behind kilobytes of
 * white space. */
static bool read_number(const struct table *table, struct part value, uint64_t *number)
{
    if (likely(!value.body && value.length <= CHUNK_SIZE_MAX))
        return number_parse_lenient(value.bytes, value.length, number);
    char start[CHUNK_SIZE_MAX];
    struct part parts[2] = {value};
    uint32_t length = parts[0].length = MIN_OF(parts[0].length, sizeof start);
    draft_copy_value(&table->pool, parts, start);
    if (length < value.length)
        while (length && isdigit((uint8_t)start[length - 1]))
            length--; /* these digits may go on */
    return number_parse_lenient(start, length, number);
}

/* When the new number fits, memcached changes only the digits. So there the item keeps its marks
 * and stays fetched, and here it does too. */
static bool fits_in_place(const struct entry *old, const struct draft *draft)
{
    return old->node && (item_is_stub(old->item) || draft->parts[0].length <= entry_length(old));
}

static enum cache_result draft_number(struct writer *writer, const struct cache_arithmetic *how,
                                      uint64_t *number, char *digits, struct draft *draft)
{
    const struct entry *old = &writer->entry;
    uint32_t old_length = 0;
    if (!old->node) {
        if (!how->vivify)
            return CACHE_NOT_FOUND;
        *number = how->initial;
        *draft = (struct draft){.expires = how->vivify_expires, .marks = how->marks};
    } else {
        struct part value = old_value(writer);
        old_length = value.length;
        if (old_length && how->compare && how->cas != entry_cas(old))
            return CACHE_EXISTS;
        if (!read_number(writer->session->table, value, number))
            return CACHE_NOT_NUMBER;
        *number = how->decrement ? *number - MIN_OF(*number, how->delta) : *number + how->delta;
        *draft = draft_like(old);
    }
    uint32_t length = number_format(digits, *number) - digits;
    draft->parts[0] = part_of_bytes(digits, length);
    draft->parts[1] = (struct part){.length = old_length - MIN_OF(old_length, length)};
    draft->new_cas = how->new_cas;
    if (fits_in_place(old, draft))
        draft->marks = item_marks(old->item);
    if (how->touch && old->node)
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
    if (!writer.entry.node)
        ghosts_note_miss(handle->ghosts, key->hash);
    enum cache_result result = CACHE_OK;
    bool found = false, fetched = false;
    cache_time old_expires = CACHE_NEVER;
    for (enum put_result put = PUT_AGAIN; result == CACHE_OK && put != PUT_DONE;) {
        char digits[NUMBER_DIGITS_MAX];
        struct draft draft;
        if (!loads_have_value(&writer)) {
            result = CACHE_PENDING;
            break;
        }
        found = writer.entry.node;
        old_expires = found ? entry_expires(&writer.entry) : CACHE_NEVER;
        result = draft_number(&writer, how, number, digits, &draft);
        fetched = result == CACHE_OK && fits_in_place(&writer.entry, &draft) &&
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
        item->old_expires = old_expires;
        item->created = !found;
    } else if (result == CACHE_NOT_FOUND) {
        session_count(session, 0, how->decrement ? CACHE_DECR_MISSES : CACHE_INCR_MISSES);
    }
    writer_end(&writer);
    return result;
}
