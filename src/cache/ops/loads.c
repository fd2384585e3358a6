#include "cache/ops/loads.h"

#include <stdlib.h>

#include "cache/ops/port.h"
#include "cache/ops/put.h"
#include "cache/reclaim/recent_hits.h"

/* One client loads so many values and bytes at once. When all clients together have asked for this
 * part of the limit, each loads only the value that it needs next. */
enum {
    LOADS_MAX = 256,
    LOAD_BYTES_MAX = 2 << 20,
    LOADING_DIVISOR = 8,
};

struct cache_loads *cache_loads_create(struct cache_port *port)
{
    struct cache_loads *loads = malloc(sizeof *loads);
    if (loads)
        *loads = (struct cache_loads){.port = port,
                                      .list = TAILQ_HEAD_INITIALIZER(loads->list),
                                      .earlier = TAILQ_HEAD_INITIALIZER(loads->earlier)};
    return loads;
}

static void free_load(struct tier *tier, struct load *load)
{
    atomic_fetch_sub_explicit(&tier->loading_bytes, load->read.size, memory_order_relaxed);
    disk_read_free(&tier->log, &load->read);
    free(load);
}

static void drop_all(struct tier *tier, struct load_list *list)
{
    for (struct load *load = TAILQ_FIRST(list), *next; load; load = next) {
        next = TAILQ_NEXT(load, in_loads);
        if (load->finished)
            free_load(tier, load);
        else
            load->owner = NULL;
    }
    TAILQ_INIT(list);
}

void cache_loads_destroy(struct cache_loads *loads)
{
    drop_all(loads->port->tier, &loads->list);
    free(loads);
}

bool loads_finish_read(struct tier *tier, struct load *load)
{
    const struct disk_read *read = &load->read;
    tier_count(tier, CACHE_DISK_OBJECTS_READ, 1);
    tier_count(tier, CACHE_DISK_BYTES_READ, read->size);
    if (!load->owner) {
        tier_count(tier, CACHE_DISK_ABORTED, 1);
        free_load(tier, load);
        return false;
    }
    load->finished = true;
    return !--load->owner->unfinished;
}

static bool is_intact(struct load *load)
{
    const struct disk_read *read = &load->read;
    if (load->finished && !load->checked) {
        load->checked = true;
        load->intact = read->bytes && disk_record_is_intact(read->bytes, read->size, read->seed);
    }
    return load->intact;
}

/* Whether the load was for the very record that the stub has now. */
static bool has_same_record(const struct disk_log *log, const struct load *load,
                            const struct entry *stub)
{
    uint64_t position = stub_position(log, stub_location(stub));
    return load->read.position == position && load->read.seed == disk_log_seed(log, position);
}

/* The cleaner may have moved the record since the read was asked for. An intact value is still
 * right then, if the sequence number is the same. But a failure means nothing: the read may have
 * come after the old place was written over. */
static struct load *find_load(const struct load_list *list, const struct writer *writer)
{
    const struct entry *stub = &writer->entry;
    struct load *load;
    TAILQ_FOREACH(load, list, in_loads)
    if (load->hash == stub->hash && ((load->sequence == stub->item->sequence && is_intact(load)) ||
                                     has_same_record(writer->session->table->disk, load, stub)))
        break;
    return load;
}

void cache_loads_begin(struct cache_loads *loads)
{
    assert(!loads->unfinished && !loads->used);
    TAILQ_CONCAT(&loads->earlier, &loads->list, in_loads);
    loads->count = 0;
    loads->bytes = 0;
}

static bool has_room_for(const struct cache_loads *loads, uint32_t size, bool is_new)
{
    const struct tier *tier = loads->port->tier;
    int64_t most = load_relaxed(&tier->table->budget.limit) / LOADING_DIVISOR;
    return !loads->count || (loads->count < LOADS_MAX && loads->bytes + size <= LOAD_BYTES_MAX &&
                             (!is_new || load_relaxed(&tier->loading_bytes) + size <= most));
}

static struct load *start_load(struct cache_loads *loads, const struct entry *stub, uint32_t size)
{
    struct tier *tier = loads->port->tier;
    struct load *load = malloc(sizeof *load);
    if (!load)
        return NULL;
    uint64_t position = stub_position(&tier->log, stub_location(stub));
    *load = (struct load){
        .read = {.position = position, .size = size, .seed = disk_log_seed(&tier->log, position)},
        .owner = loads,
        .hash = stub->hash,
        .sequence = stub->item->sequence};
    loads->unfinished++;
    atomic_fetch_add_explicit(&tier->loading_bytes, size, memory_order_relaxed);
    disk_reader_add(loads->port->reader, &load->read);
    return load;
}

static bool add_stub(struct cache_loads *loads, const struct writer *writer)
{
    uint32_t size = stub_record_size(writer->key->length, stub_location(&writer->entry));
    struct load *load = find_load(&loads->earlier, writer);
    if (!has_room_for(loads, size, !load))
        return false;
    if (load)
        TAILQ_REMOVE(&loads->earlier, load, in_loads);
    else if (!(load = start_load(loads, &writer->entry, size)))
        return false;
    TAILQ_INSERT_TAIL(&loads->list, load, in_loads);
    loads->count++;
    loads->bytes += size;
    return true;
}

bool cache_loads_add(struct cache_loads *loads, const struct cache_key *key)
{
    struct writer writer;
    writer_begin(&writer, loads->port->handle, key);
    bool more = !writer.entry.node || !item_is_stub(writer.entry.item) || add_stub(loads, &writer);
    writer_end(&writer);
    return more;
}

void cache_loads_submit(struct cache_loads *loads)
{
    drop_all(loads->port->tier, &loads->earlier);
    loads->unchecked = TAILQ_FIRST(&loads->list);
}

size_t cache_loads_next_size(const struct cache_loads *loads, size_t enough)
{
    const struct load *next = TAILQ_FIRST(&loads->list);
    return next ? MAX_OF(next->read.size, MIN_OF(loads->bytes, enough)) : 0;
}

static bool writes_are_done(struct cache_loads *loads)
{
    struct tier *tier = loads->port->tier;
    if (loads->ticket && disk_log_is_written(&tier->log, loads->ticket))
        loads->ticket = 0;
    if (tier_pressure(tier) < loads->waits_at)
        loads->waits_at = DISK_PRESSURE_NONE;
    return !loads->ticket && !loads->waits_at;
}

bool cache_loads_are_done(struct cache_loads *loads)
{
    if (loads->unfinished)
        return false;
    if (writes_are_done(loads))
        return true;
    disk_log_arm_listener(&loads->port->tier->log, &loads->port->listener);
    return writes_are_done(loads);
}

__attribute__((noinline)) bool loads_have_value_of_stub(struct writer *writer)
{
    struct cache_loads *loads = writer->handle->loads;
    struct load *load = loads ? find_load(&loads->list, writer) : NULL;
    if (!load || !load->finished)
        return false;
    loads->used = load;
    if (!is_intact(load)) {
        evictor_report(writer->handle->tier->evictor, writer->session->table, &writer->entry);
        writer_remove(writer);
    }
    return true;
}

struct part loads_take_value(const struct writer *writer)
{
    const struct load *load = writer->handle->loads->used;
    assert(load->intact);
    struct disk_record record = disk_record_parse(load->read.bytes);
    assert(record.key_length == writer->key->length &&
           !memcmp(record.key, writer->key->bytes, record.key_length));
    return part_of_bytes(record.value, record.value_length);
}

/* A value is checked just before its use, so that it is copied while it is in the CPU's cache, and
 * the work for many that finish at once is spread out. Doing it here keeps it from under a lock. */
void cache_loads_enter(struct cache_loads *loads)
{
    if (loads->unchecked) {
        is_intact(loads->unchecked);
        loads->unchecked = TAILQ_NEXT(loads->unchecked, in_loads);
    }
    loads->port->handle->loads = loads;
}

/* The item keeps its record, so it can leave again without a write. */
static void bring_back(struct cache_loads *loads, const struct cache_key *key)
{
    struct writer writer;
    writer_begin(&writer, loads->port->handle, key);
    enum put_result put = PUT_AGAIN;
    while (put == PUT_AGAIN && writer.entry.node && item_is_stub(writer.entry.item) &&
           writer.entry.item->sequence == loads->used->sequence)
        put = put_again(&writer, loads_take_value(&writer), 0);
    if (put == PUT_DONE)
        entry_bump(writer.session->table, &writer.entry);
    writer_end(&writer);
    tier_count(loads->port->tier, CACHE_DISK_RECACHED, put == PUT_DONE);
}

void cache_loads_leave(struct cache_loads *loads, const struct cache_key *key)
{
    struct tier *tier = loads->port->tier;
    struct load *load = loads->used;
    if (load) {
        tier_count(tier, load->intact ? CACHE_DISK_HITS : CACHE_DISK_MISSES, 1);
        /* Making room for it writes others, and a reader must not have to wait for that. */
        if (!load->intact)
            tier_note_bad_read(tier, &load->read);
        else if (tier_knob(tier, CACHE_DISK_RECACHE_RATE) &&
                 recent_hits_note(tier->recent, load->hash, load->read.size) &&
                 tier_pressure(tier) < DISK_PRESSURE_HIGH)
            bring_back(loads, key);
        if (loads->unchecked == load)
            loads->unchecked = TAILQ_NEXT(load, in_loads);
        TAILQ_REMOVE(&loads->list, load, in_loads);
        loads->bytes -= load->read.size;
        free_load(tier, load);
    }
    loads->used = NULL;
    loads->port->handle->loads = NULL;
}
