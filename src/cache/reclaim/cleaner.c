#include "cache/reclaim/cleaner.h"

#include <unistd.h>

#include "base/hash.h"

enum {
    WINDOW_BUFFERS = 2, /* the segment is read in windows of so many write buffers */
    SHARD_BATCH = 64,   /* records that the search of the index takes from a shard at once */
    SEARCH_PAUSE_MICROS = 1000,
};

struct cleaning {
    struct tier *tier;
    struct session *session;
    struct segment_choice segment;
    uint64_t start;
    bool thrifty;         /* the daily bytes are used up, so it rescues as from a full disk */
    int64_t rescue_bytes; /* that it may still rescue from a full disk */
    struct disk_read window;
};

/* A record that may still be held. */
struct candidate {
    uint64_t hash;
    uint64_t location;
};

/* Returns NULL if those bytes cannot be read. `ahead`: more of the segment is wanted soon. */
static const char *read_bytes(struct cleaning *cleaning, uint64_t position, uint32_t size,
                              bool ahead)
{
    struct disk_log *log = &cleaning->tier->log;
    struct disk_read *window = &cleaning->window;
    if (!window->bytes || position < window->position ||
        position + size > window->position + window->size) {
        uint32_t left = cleaning->start + cleaning->segment.end - position;
        disk_read_free(log, window);
        *window = (struct disk_read){
            .position = position,
            .size = ahead ? MIN_OF(MAX_OF(size, WINDOW_BUFFERS * log->buffer_size), left) : size};
        disk_read_now(log, window);
    }
    return window->bytes ? window->bytes + (position - window->position) : NULL;
}

/* Needs the shard's lock. No two items hold one record, so the key need not be compared. */
static bool find_holder(const struct table *table, struct candidate record, struct entry *entry)
{
    entry->hash = record.hash;
    entry->probe = index_probe(&table->index, record.hash);
    for (node_id node; (node = index_next(&table->index, &entry->probe));) {
        entry_set_node(table, entry, node);
        if (stub_location(entry) == record.location)
            return true;
    }
    return false;
}

/* Takes the item's record away. An item that also has its value in memory lives on. Returns true if
 * a live item was lost. */
static bool drop_record(const struct tier *tier, struct session *session, const struct entry *entry)
{
    bool live = entry_state(session, entry) == ENTRY_LIVE;
    if (live && !item_is_stub(entry->item)) {
        stub_release(session->table, entry->item->key_length, stub_location(entry));
        stub_set_location(entry, 0);
        return false;
    }
    if (live) {
        evictor_report(tier->evictor, session->table, entry);
        entry_unlink(session, entry);
    } else {
        entry_reclaim(session, entry, CACHE_RECLAIMED);
    }
    if (entry_claim(entry))
        entry_free(session, entry->class, entry->node);
    return live;
}

static bool was_hit_since_written(const struct cleaning *cleaning, const struct entry *entry)
{
    const struct table *table = cleaning->session->table;
    uint32_t last_use = load_relaxed(table_last_use(table, entry->node));
    int64_t age = clock_elapsed(table->time.clock) - cleaning->segment.opened_at;
    return last_use & USE_FETCHED && timeline_idle_ticks(&table->time, last_use) <=
                                         age / (NANOS_PER_SECOND / TICKS_PER_SECOND);
}

/* Returns the size of the record if it is to be rescued. Otherwise no one holds it any more. */
static uint32_t judge(struct cleaning *cleaning, struct candidate record)
{
    struct tier *tier = cleaning->tier;
    struct session *session = cleaning->session;
    struct entry entry;
    uint32_t size = 0;
    entry_lock(session, record.hash);
    if (find_holder(session->table, record, &entry)) {
        size = stub_record_size(entry.item->key_length, record.location);
        bool keeps = entry_state(session, &entry) == ENTRY_LIVE;
        if (keeps && (cleaning->segment.evict || cleaning->thrifty))
            keeps = item_is_stub(entry.item) && was_hit_since_written(cleaning, &entry) &&
                    (cleaning->rescue_bytes -= size) >= 0;
        if (!keeps && drop_record(tier, session, &entry)) {
            tier_count(tier, CACHE_DISK_OBJECTS_EVICTED, 1);
            tier_count(tier, CACHE_DISK_BYTES_EVICTED, size);
            tier_count(tier, CACHE_DISK_RESCUES_SKIPPED, !cleaning->segment.evict);
        }
        size = keeps ? size : 0;
    }
    entry_unlock(session, record.hash);
    return size;
}

/* Returns the location of the copy, or 0. `*fault` is set if that is the fault of the read. */
static uint64_t copy_record(struct cleaning *cleaning, struct candidate record, uint32_t size,
                            bool ahead, bool *fault)
{
    struct disk_log *log = &cleaning->tier->log;
    uint64_t position = stub_position(log, record.location);
    const char *bytes = read_bytes(cleaning, position, size, ahead);
    if (!bytes && ahead) /* the bad block may be another record's */
        bytes = read_bytes(cleaning, position, size, false);
    *fault = !bytes || !disk_record_is_intact(bytes, size, disk_log_seed(log, position));
    if (*fault)
        return 0;
    struct disk_append append;
    disk_log_await_room(log);
    if (!disk_log_begin_append(log, DISK_STREAM_CLEANER, size, &append))
        return 0;
    memcpy(append.bytes, bytes, size);
    disk_record_finish(append.bytes, size, disk_log_seed(log, append.position));
    disk_log_end_append(log, &append);
    return stub_make_location(log, append.position, stub_value_length(record.location));
}

static void clean_record(struct cleaning *cleaning, struct candidate record, bool ahead)
{
    struct tier *tier = cleaning->tier;
    struct session *session = cleaning->session;
    uint32_t size = judge(cleaning, record);
    if (!size)
        return;
    bool fault, lost = false;
    uint64_t copy = copy_record(cleaning, record, size, ahead, &fault), unused = copy;
    struct entry entry;
    entry_lock(session, record.hash);
    if (!find_holder(session->table, record, &entry)) {
        /* The item has gone meanwhile. */
    } else if (copy) {
        stub_set_location(&entry, copy);
        unused = record.location;
        tier_count(tier, CACHE_DISK_RESCUES, 1);
    } else {
        lost = drop_record(tier, session, &entry);
    }
    entry_unlock(session, record.hash);
    if (unused)
        disk_log_release(&tier->log, stub_position(&tier->log, unused), size);
    tier_count(tier, CACHE_DISK_RESCUES_LOST, lost);
    if (lost && fault)
        tier_note_bad_read(tier, &cleaning->window);
}

static bool is_empty(const struct cleaning *cleaning)
{
    return disk_log_segment_is_empty(&cleaning->tier->log, cleaning->segment.id);
}

/* Nothing that it reads has been checked. But a damaged header can only make it stop early, or name
 * a record that no item holds. */
static void follow_records(struct cleaning *cleaning)
{
    const struct disk_log *log = &cleaning->tier->log;
    uint64_t seed = cleaning->session->table->index.seed;
    for (uint32_t at = 0, end = cleaning->segment.end; at < end && !is_empty(cleaning);) {
        uint64_t position = cleaning->start + at;
        const char *bytes =
            read_bytes(cleaning, position, MIN_OF(DISK_RECORD_HEADER + UINT8_MAX, end - at), true);
        if (!bytes)
            return;
        struct disk_record record = disk_record_parse(bytes);
        if (!record.key_length) {
            at += VOLUME_BLOCK - at % VOLUME_BLOCK;
            continue;
        }
        uint64_t size = disk_record_size(record.key_length, record.value_length);
        if (size > end - at || record.value_length < STUB_VALUE_MIN ||
            record.value_length > CACHE_VALUE_MAX)
            return;
        clean_record(cleaning,
                     (struct candidate){hash_bytes(record.key, record.key_length, seed),
                                        stub_make_location(log, position, record.value_length)},
                     true);
        at += disk_log_padded(log, size);
    }
}

static size_t list_records(const struct cleaning *cleaning, uint32_t shard_id,
                           struct candidate *found)
{
    const struct table *table = cleaning->session->table;
    struct shard *shard = &table->index.shards[shard_id];
    size_t count = 0;
    spinlock_lock(&shard->lock);
    uint32_t slots = load_relaxed(&shard->rows) * BUCKET_SLOTS;
    for (uint32_t at = 0; at < slots && count < SHARD_BATCH; at++) {
        const struct bucket *bucket = index_bucket(&table->index, shard_id, at / BUCKET_SLOTS);
        if (bucket->tags[at % BUCKET_SLOTS] == TAG_EMPTY)
            continue;
        struct entry entry;
        entry_set_node(table, &entry, bucket->nodes[at % BUCKET_SLOTS]);
        uint64_t location = stub_location(&entry);
        if (location &&
            stub_position(table->disk, location) - cleaning->start < cleaning->segment.end)
            found[count++] =
                (struct candidate){hash_bytes(item_key((const char *)entry.item),
                                              entry.item->key_length, table->index.seed),
                                   location};
    }
    spinlock_unlock(&shard->lock);
    return count;
}

/* The slow way, for a segment that is damaged: every item is asked where its value is. */
static void search_index(struct cleaning *cleaning)
{
    uint32_t shards = cleaning->session->table->index.shard_count;
    for (uint32_t shard = 0; shard < shards && !is_empty(cleaning);) {
        struct candidate found[SHARD_BATCH];
        size_t count = list_records(cleaning, shard, found);
        for (size_t at = 0; at < count; at++)
            clean_record(cleaning, found[at], false);
        shard += count < SHARD_BATCH;
    }
}

bool cleaner_run(struct tier *tier, struct session *session)
{
    struct disk_log *log = &tier->log;
    struct segment_choice segment = disk_log_begin_cleaning(log);
    if (segment.id == SEGMENT_NONE)
        return false;
    struct cleaning cleaning = {.tier = tier,
                                .session = session,
                                .segment = segment,
                                .start = (uint64_t)segment.id * log->volume.segment_size,
                                .thrifty = tier_is_over_budget(tier),
                                .rescue_bytes = segment.end / 2};
    follow_records(&cleaning);
    /* A thread that is storing an item anew has a hold for a moment that no item stands for. */
    while (!is_empty(&cleaning)) {
        usleep(SEARCH_PAUSE_MICROS);
        search_index(&cleaning);
    }
    disk_read_free(log, &cleaning.window);
    tier_count(tier, segment.evict ? CACHE_DISK_SEGMENTS_EVICTED : CACHE_DISK_SEGMENTS_RECLAIMED,
               1);
    disk_log_end_cleaning(log, segment.id);
    return true;
}
