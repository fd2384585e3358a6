/* What a store has to do with the disk tier: waiting while that is behind, and write-through. */
#include "cache/ops/loads.h"
#include "cache/ops/port.h"
#include "cache/ops/put.h"
#include "cache/reclaim/spill.h"

/* Small items push values out too, when their class gains a page, but far fewer. Their writers wait
 * only as a last resort. */
static enum disk_pressure pressure_to_wait_at(const struct tier *tier, size_t key_length,
                                              size_t value_length)
{
    return tier_takes_size(tier, key_length, value_length) ? DISK_PRESSURE_SOME
                                                           : DISK_PRESSURE_EXTREME;
}

bool cache_disk_takes(const struct cache_session *handle, size_t key_length, size_t value_length)
{
    return tier_takes_size(handle->tier, key_length, value_length);
}

bool cache_disk_is_behind(const struct cache_session *handle, size_t key_length,
                          size_t value_length)
{
    enum disk_pressure pressure = tier_pressure(handle->tier);
    return pressure && pressure >= pressure_to_wait_at(handle->tier, key_length, value_length);
}

void cache_loads_await_room(struct cache_loads *loads, size_t key_length, size_t value_length)
{
    struct tier *tier = loads->port->tier;
    loads->waits_at = pressure_to_wait_at(tier, key_length, value_length);
    tier_count(tier, CACHE_DISK_WRITER_WAITS, 1);
}

/* Stores wait at a lower pressure. An upload takes many steps, and they would always overtake it.
 */
bool cache_disk_holds_up_uploads(const struct cache_session *handle)
{
    return tier_pressure(handle->tier) >= DISK_PRESSURE_HIGH;
}

uint64_t cache_disk_value_room(const struct cache_session *handle)
{
    return tier_value_room(handle->tier);
}

static bool is_for_disk(const struct tier *tier, const struct entry *entry)
{
    return entry->node && tier_takes_size(tier, entry->item->key_length, entry_length(entry));
}

bool cache_disk_write_through(struct cache_session *handle, const struct cache_key *key)
{
    struct writer writer;
    writer_begin(&writer, handle, key);
    enum put_result put = PUT_AGAIN;
    while (put == PUT_AGAIN && is_for_disk(handle->tier, &writer.entry))
        put = put_add_fields(&writer, ITEM_DISK);
    /* An item that has become a stub already may still be in a write buffer. */
    bool appended = put == PUT_DONE
                        ? spill_copy(handle->tier, writer.session, &writer.entry) == SPILL_DONE
                        : writer.entry.node && item_is_stub(writer.entry.item);
    writer_end(&writer);
    return appended;
}

void cache_loads_await_writes(struct cache_loads *loads)
{
    loads->ticket = disk_log_flush(&loads->port->tier->log);
}
