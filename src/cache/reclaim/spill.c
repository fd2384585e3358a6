#include "cache/reclaim/spill.h"

#include "cache/table/body.h"

enum {
    DEBT_DIVISOR = 32 /* see may_take_stub() */
};

static bool is_admitted(struct tier *tier, const struct entry *entry)
{
    if (!tier_takes_size(tier, entry->item->key_length, entry_length(entry)))
        return false;
    if (!tier_is_over_budget(tier) ||
        load_relaxed(table_last_use(tier->table, entry->node)) & USE_FETCHED)
        return true;
    tier_count(tier, CACHE_DISK_NOT_ADMITTED, 1);
    return false;
}

static enum disk_stream_id stream_for(const struct tier *tier, const struct entry *entry)
{
    cache_time expires = entry_expires(entry), now = timeline_now(&tier->table->time);
    bool soon = expires != CACHE_NEVER && expires - now < tier_knob(tier, CACHE_DISK_LOW_TTL);
    return soon ? DISK_STREAM_SHORT_LIVED : DISK_STREAM_USUAL;
}

/* Fills the record, and releases the lock for the greater part of that. */
static void fill_record(struct tier *tier, struct session *session, const struct entry *entry,
                        const struct disk_append *append)
{
    const struct item *item = entry->item;
    struct item_body body = entry_body(entry);
    struct disk_record record = {.key = item_key((const char *)item),
                                 .key_length = item->key_length,
                                 .value_length = body.value_length};
    uint32_t rest = body.value_length - item->short_length;
    char *out =
        mempcpy(disk_record_begin(append->bytes, &record), entry_value(entry), item->short_length);
    if (body.first)
        body_pin(session, body.first);
    entry_unlock(session, entry->hash);
    if (body.first) {
        struct cache_pin cursor = body_cursor(body.first, rest);
        body_read(&session->table->pool, &cursor, out, rest);
    }
    disk_record_finish(append->bytes, disk_record_size(record.key_length, record.value_length),
                       disk_log_seed(&tier->log, append->position));
    entry_lock(session, entry->hash);
    if (body.first)
        body_unpin(session, body.first);
}

/* With SPILL_DONE, `*location` is a record of the item's value, and the caller has its hold. The
 * cleaner may look for the record's item at once, but has to wait for the lock that we hold. */
static enum spill_result write_value(struct tier *tier, struct session *session,
                                     struct entry *entry, uint64_t *location)
{
    if (!is_admitted(tier, entry))
        return SPILL_REFUSED;
    uint64_t sequence = entry->item->sequence;
    uint32_t key_length = entry->item->key_length, length = entry_length(entry);
    struct disk_append append;
    if (!disk_log_begin_append(&tier->log, stream_for(tier, entry),
                               disk_record_size(key_length, length), &append))
        return append.later ? SPILL_LATER : SPILL_REFUSED;
    *location = stub_make_location(&tier->log, append.position, length);
    fill_record(tier, session, entry, &append);
    disk_log_end_append(&tier->log, &append);
    tier_count(tier, CACHE_DISK_OBJECTS_WRITTEN, 1);

    /* No two values ever have the same sequence number, whatever has become of the chunk. */
    enum spill_result result = SPILL_DONE;
    if (!entry_find_node(session->table, entry->hash, entry->node, entry))
        result = SPILL_GONE;
    else if (entry->item->sequence != sequence || stub_location(entry) ||
             entry_state(session, entry) != ENTRY_LIVE)
        result = SPILL_LATER;
    if (result != SPILL_DONE)
        stub_release(session->table, key_length, *location);
    return result;
}

enum spill_result spill_copy(struct tier *tier, struct session *session, struct entry *entry)
{
    if (stub_location(entry))
        return SPILL_DONE;
    uint64_t location;
    enum spill_result result = write_value(tier, session, entry, &location);
    if (result == SPILL_DONE)
        stub_set_location(entry, location);
    return result;
}

/* Stubs overdraw the budget, and upkeep pays that back. Once memory is full of keys it has to evict
 * other stubs for that, and if it cannot keep up, the debt must not grow without end. */
static bool may_take_stub(struct tier *tier)
{
    const struct budget *budget = &tier->table->budget;
    return tier_spares_stubs(tier) ||
           budget_room(budget) > -load_relaxed(&budget->limit) / DEBT_DIVISOR;
}

/* Not inlined, to keep the loop of evictions small where there is no tier. */
__attribute__((noinline)) enum spill_result spill_victim(struct tier *tier, struct session *session,
                                                         struct entry *entry)
{
    struct table *table = session->table;
    if (!tier_takes_class(tier, entry->class) && !stub_location(entry))
        return SPILL_REFUSED;
    if (item_is_stub(entry->item) || !may_take_stub(tier))
        return SPILL_REFUSED;
    uint64_t had = stub_location(entry), location = had;
    enum spill_result result = had ? SPILL_DONE : write_value(tier, session, entry, &location);
    if (result != SPILL_DONE)
        return result;
    struct entry stub = *entry;
    if (!stub_replace(session, &stub, location, 0)) {
        stub_release(table, entry->item->key_length, had ? 0 : location);
        return SPILL_REFUSED;
    }
    crawler_note_item(tier->crawler, &table->pool, stub.item, entry_expires(&stub));
    if (budget_room(&table->budget) < 0)
        wakeup_signal(tier->upkeep);
    return SPILL_DONE;
}

static bool is_idle(const struct table *table, node_id node, uint64_t min_idle)
{
    uint32_t last_use = load_relaxed(table_last_use(table, node));
    return last_use && timeline_idle_ticks(&table->time, last_use) >= min_idle;
}

/* An item that the tier would refuse is not claimed, as that would cost it its standing. */
static bool is_worth_claiming(const struct tier *tier, const struct session *session,
                              const struct entry *entry)
{
    return entry_state(session, entry) == ENTRY_LIVE &&
           tier_takes_size(tier, entry->item->key_length, entry_length(entry)) &&
           (stub_location(entry) || !tier_is_over_budget(tier));
}

static void spill_if_idle(struct tier *tier, struct session *session, node_id node,
                          uint64_t min_idle)
{
    const struct table *table = session->table;
    uint64_t hash;
    struct entry entry;
    entry_guess_hashes(table, &node, 1, &hash);
    entry_lock(session, hash);
    if (entry_find_node(table, hash, node, &entry) && is_idle(table, node, min_idle) &&
        is_worth_claiming(tier, session, &entry) && entry_claim(&entry)) {
        enum spill_result result = spill_victim(tier, session, &entry);
        if (result == SPILL_DONE || result == SPILL_GONE)
            entry_free(session, entry.class, node);
        else
            entry_add_to_policy(session, &entry, NODE_NONE);
    }
    entry_unlock(session, hash);
}

void spill_idle_items(struct tier *tier, struct session *session, page_id page, uint64_t min_idle)
{
    struct table *table = session->table;
    unsigned class_id = load_relaxed(&table->pool.pages[page].class_id);
    struct page_snapshot snapshot;
    if (!tier_takes_class(tier, &table->slabs.classes[class_id]) ||
        !slab_snapshot_page(&table->slabs, page, &snapshot) || !snapshot.class->policy)
        return;
    for (unsigned group = 0; group < snapshot.groups; group++) {
        node_id nodes[GROUP_NODES];
        size_t count = slab_snapshot_nodes(&snapshot, group, nodes);
        for (size_t at = 0; at < count; at++) {
            if (!is_idle(table, nodes[at], min_idle))
                continue;
            disk_log_await_room(&tier->log);
            spill_if_idle(tier, session, nodes[at], min_idle);
        }
    }
    session_return_chunks(session, snapshot.class);
}
