#include "restart/load.h"

#include "restart/format.h"

enum {
    RANGE_BLOCKS = 8,         /* that a thread takes at once */
    PREFETCH_BLOCKS = 1 << 9, /* so far the disk reads ahead of the threads */
    STATE_STEP = 1 << 20,
};

#define FOREVER_SECONDS (INT64_C(1) << 33) /* longer than any deadline */

struct loader {
    _Alignas(CACHE_LINE) struct load *load;
    struct cache_session *session;
    struct store_reader reader;
    uint64_t items[RESTART_FATES];
};

struct load {
    struct restart_job *job;
    const struct store_input *input;
    struct restart_label label;
    cache_time now;
    int64_t seconds_since; /* see restart_time_of() */
    uint32_t idle_since;
    bool undated;
    bool has_tier;
    int64_t limit;

    _Alignas(CACHE_LINE) _Atomic uint64_t next_block;
    /* Once one item has found no room, a smaller one still may. The rest of the file is left unread
     * when as many bytes have been refused as the cache holds. */
    _Alignas(CACHE_LINE) _Atomic int64_t refused_bytes;
    struct loader loaders[PARALLEL_PARTS_MAX];
};

static bool is_full(const struct load *load)
{
    return load_relaxed(&load->refused_bytes) > load->limit;
}

static bool read_value(void *reader, void *out, size_t length)
{
    return store_reader_read(reader, out, length);
}

static enum restart_fate load_item(struct loader *loader, const struct cache_key *key,
                                   struct cache_record *item)
{
    struct load *load = loader->load;
    item->expires = restart_time_of(item->expires, load->now, load->seconds_since);
    if (item->expires == CACHE_PAST)
        return load->undated ? RESTART_UNDATED : RESTART_EXPIRED;
    if (item->elsewhere && !load->has_tier)
        return RESTART_NO_TIER;
    item->idle = MIN_OF((uint64_t)item->idle + load->idle_since, UINT32_MAX);
    switch (cache_import(loader->session, key, item, read_value, &loader->reader)) {
    case CACHE_OK:
        return RESTART_LOADED;
    case CACHE_NO_MEMORY:
        atomic_fetch_add(&load->refused_bytes, MIN_OF(item->length + key->length, load->limit / 8));
        return RESTART_NO_ROOM;
    case CACHE_TOO_LARGE:
        return RESTART_TOO_LARGE;
    case CACHE_NOT_STORED:
        return RESTART_NO_TIER;
    default:
        return RESTART_UNREADABLE;
    }
}

/* Loads a record and some of those behind it in its block, with their lookups overlapping. */
static void load_batch(struct loader *loader, struct store_record *record)
{
    struct cache_record items[CACHE_BATCH_MAX];
    struct cache_key keys[CACHE_BATCH_MAX];
    size_t count = 0;
    do {
        struct cache_record *item = &items[count];
        if (restart_item_read(record, item) &&
            item->sequence < loader->load->label.summary.next_sequence)
            cache_key_init(loader->session, &keys[count++], item->key, item->key_length);
    } while (count < CACHE_BATCH_MAX && record->direct == record->length &&
             store_reader_next_in_block(&loader->reader, record));
    cache_import_prefetch(loader->session, keys, count);

    /* Reading the rest of a long value replaces the block that its key lies in. */
    char last_key[CACHE_KEY_MAX];
    if (count && items[count - 1].direct < items[count - 1].length)
        keys[count - 1].bytes = memcpy(last_key, keys[count - 1].bytes, keys[count - 1].length);
    for (size_t at = 0; at < count; at++)
        loader->items[load_item(loader, &keys[at], &items[at])]++;
}

static void load_ranges(void *context, unsigned part)
{
    struct load *load = context;
    struct loader *loader = &load->loaders[part];
    while (!is_full(load) && !load_relaxed(&load->job->cancelled)) {
        uint64_t first = atomic_fetch_add(&load->next_block, RANGE_BLOCKS);
        if (first >= load->input->blocks)
            break;
        store_relaxed(&load->job->done, first);
        uint64_t ahead = first + PREFETCH_BLOCKS;
        store_input_prefetch(load->input, first ? ahead : 0,
                             MIN_OF(ahead + RANGE_BLOCKS, load->input->blocks));
        store_reader_seek(&loader->reader, first, first + RANGE_BLOCKS);
        for (struct store_record record; store_reader_next(&loader->reader, &record);)
            load_batch(loader, &record);
    }
}

/* Memory is taken as the bytes are found, because the length may be anything. */
static bool read_state(struct store_reader *reader, const struct store_record *record,
                       struct buffer *state)
{
    buffer_append(state, record->bytes, record->direct);
    while (!state->failed && state->length < record->length) {
        size_t step = MIN_OF(record->length - state->length, STATE_STEP);
        char *out = buffer_reserve(state, step);
        if (!out || !store_reader_read(reader, out, step))
            return false;
        state->length += step;
    }
    return !state->failed;
}

/* A tier's state is the first record of block 1. Returns whether there is one. */
static bool offer_tier_state(struct load *load)
{
    const struct restart_tier *tier = load->job->tier;
    struct store_reader *reader = &load->loaders[0].reader;
    struct store_record record;
    store_reader_seek(reader, 1, 2);
    bool found = store_reader_next(reader, &record) && record.type == RESTART_TIER_STATE;
    struct buffer state = {0};
    load->has_tier = found && tier && read_state(reader, &record, &state) &&
                     tier->load_state(tier->context, state.bytes, state.length);
    buffer_free(&state);
    reader->bad_blocks = 0; /* they will be met again */
    return found;
}

/* The two caches' seconds do not begin together. Rounding up makes an item expire up to a second
 * early, and never late. */
static void set_times(struct load *load, int64_t age)
{
    const struct cache *cache = load->job->cache;
    load->now = cache_now(cache);
    load->undated = age == RESTART_UNKNOWN_TIME;
    if (load->undated) {
        load->seconds_since = FOREVER_SECONDS;
        return;
    }
    int64_t rest = age % NANOS_PER_SECOND + load->label.second_passed - cache_second_passed(cache);
    load->seconds_since = age / NANOS_PER_SECOND + (rest + NANOS_PER_SECOND - 1) / NANOS_PER_SECOND;
    load->idle_since = MIN_OF(age / (NANOS_PER_SECOND / CACHE_IDLE_UNITS), UINT32_MAX);
}

/* Returns how many have their memory. */
static unsigned prepare_loaders(struct load *load, unsigned wanted)
{
    for (unsigned at = 0; at < wanted; at++) {
        struct loader *loader = &load->loaders[at];
        loader->load = load;
        loader->session = cache_session_create(load->job->cache);
        if (!loader->session || !store_reader_init(&loader->reader, load->input))
            return at;
    }
    return wanted;
}

/* Returns the fate of the items that it has not come by. */
static enum restart_fate load_items(struct load *load, unsigned threads,
                                    struct restart_loaded *loaded)
{
    threads = prepare_loaders(load, threads);
    loaded->out_of_memory = !threads;
    if (!threads)
        return RESTART_NO_ROOM;
    loaded->tier_skipped = offer_tier_state(load) && !load->has_tier;
    parallel_run(threads, load_ranges, load);
    bool saw_last = false;
    for (struct loader *loader = load->loaders; loader < load->loaders + threads; loader++) {
        for (unsigned fate = 0; fate < RESTART_FATES; fate++)
            loaded->items[fate] += loader->items[fate];
        loaded->bad_blocks += loader->reader.bad_blocks;
        saw_last |= loader->reader.saw_last;
        store_reader_destroy(&loader->reader);
    }
    loaded->cut_off = !saw_last && !is_full(load);
    return is_full(load) ? RESTART_NO_ROOM : RESTART_UNREADABLE;
}

struct restart_loaded restart_load(struct restart_job *job, const struct store_input *input,
                                   unsigned max_age_seconds)
{
    struct load load = {.job = job, .input = input, .limit = (int64_t)cache_limit(job->cache)};
    if (!restart_label_read(input->label, &load.label))
        return (struct restart_loaded){.bad_blocks = input->blocks};
    store_relaxed(&job->total, input->blocks);
    struct cache_summary *summary = &load.label.summary;
    cache_import_begin(job->cache, summary);
    struct restart_moment now = job->now();
    struct restart_loaded loaded = {.age_nanos = restart_time_between(&load.label.saved_at, &now)};
    set_times(&load, loaded.age_nanos);
    summary->flush_at = restart_time_of(summary->flush_at, load.now, load.seconds_since);

    uint64_t bytes = MIN_OF(input->blocks * STORE_BLOCK_SIZE, (uint64_t)load.limit);
    unsigned threads = restart_job_threads(job, bytes);
    enum restart_fate others;
    if (max_age_seconds && loaded.age_nanos > max_age_seconds * NANOS_PER_SECOND)
        others = RESTART_TOO_OLD;
    else if (summary->flush_at == CACHE_PAST)
        others = load.undated ? RESTART_UNDATED : RESTART_FLUSHED;
    else
        others = load_items(&load, threads, &loaded);
    cache_import_end(job->cache, summary, threads);

    uint64_t seen = 0;
    for (unsigned fate = 0; fate < RESTART_FATES; fate++)
        seen += loaded.items[fate];
    loaded.items[others] += summary->items - MIN_OF(seen, summary->items);
    return loaded;
}
