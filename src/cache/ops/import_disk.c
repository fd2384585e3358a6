#include "cache/ops/import_disk.h"

#include "store/disk_state.h"

enum {
    STUB_BYTES = 64,     /* with its node, roughly */
    MARGIN_DIVISOR = 32, /* this part of the limit is left for the pages that are partly filled */
    DEBT_DIVISOR = 16,
};

enum cache_result import_disk_adopt(struct tier *tier, const struct cache_record *record,
                                    uint32_t max_value, uint64_t *location)
{
    const char *bytes = record->value;
    if (record->length != sizeof *location)
        return CACHE_NOT_STORED;
    *location = store_get(&bytes, sizeof *location);
    uint32_t length = stub_value_length(*location);
    if (length > max_value)
        return CACHE_TOO_LARGE;
    if (length < STUB_VALUE_MIN ||
        !disk_state_covers(&tier->log, stub_position(&tier->log, *location),
                           disk_record_size(record->key_length, length)))
        return CACHE_NOT_STORED;
    stub_hold(tier->table, record->key_length, *location);
    return CACHE_OK;
}

static bool memory_is_for_keys(const struct tier *tier, uint32_t length)
{
    const struct budget *budget = &tier->table->budget;
    int64_t limit = load_relaxed(&budget->limit);
    int64_t keys = MIN_OF(MAX_OF(load_relaxed(&tier->items_to_import), 0), limit / STUB_BYTES);
    return budget_room(budget) < keys * STUB_BYTES + limit / MARGIN_DIVISOR + length;
}

/* It appends only where the saved state has no records. So if the load is given up, that state is
 * still true. */
enum cache_result import_disk_divert(struct tier *tier, const struct cache_record *record,
                                     cache_value_source *source, void *context, uint64_t *location)
{
    struct disk_log *log = &tier->log;
    if (!tier_takes_size(tier, record->key_length, record->length) ||
        !memory_is_for_keys(tier, record->length))
        return CACHE_NOT_STORED;
    uint32_t size = disk_record_size(record->key_length, record->length);
    struct disk_append append;
    disk_log_await_room(log);
    if (!disk_log_begin_append(log, DISK_STREAM_USUAL, size, &append))
        return CACHE_NOT_STORED;
    struct disk_record head = {
        .key = record->key, .key_length = record->key_length, .value_length = record->length};
    char *rest = mempcpy(disk_record_begin(append.bytes, &head), record->value, record->direct);
    uint32_t missing = record->length - record->direct;
    bool whole = !missing || source(context, rest, missing);
    if (!whole)
        memset(rest, 0, missing);
    disk_record_finish(append.bytes, size, disk_log_seed(log, append.position));
    disk_log_end_append(log, &append);
    tier_count(tier, CACHE_DISK_OBJECTS_WRITTEN, 1);
    *location = stub_make_location(log, append.position, record->length);
    if (!whole)
        disk_log_release(log, append.position, size);
    return whole ? CACHE_OK : CACHE_NOT_FOUND;
}

node_id import_disk_take_chunk(struct session *session, struct slab_class *class)
{
    return stub_take_chunk(session, class,
                           -load_relaxed(&session->table->budget.limit) / DEBT_DIVISOR);
}
