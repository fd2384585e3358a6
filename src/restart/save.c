#include "restart/save.h"

#include <errno.h>

#include "restart/format.h"

enum {
    BATCH_BYTES = 256 << 10
};

struct save {
    struct restart_job *job;
    struct store_output output;
    cache_time now;
    uint64_t positions, batch;
    _Alignas(CACHE_LINE) _Atomic uint64_t next_position;
};

struct saver {
    const struct save *save;
    struct store_writer writer;
};

static void write_item(void *context, const struct cache_record *item, struct cache_pin *rest)
{
    struct saver *saver = context;
    restart_item_write(&saver->writer, item, saver->save->now);
    for (struct iovec run; cache_export_next_run(saver->save->job->cache, rest, &run);)
        store_writer_append(&saver->writer, run.iov_base, run.iov_len);
}

static void write_items(void *context, unsigned part)
{
    (void)part;
    struct save *save = context;
    struct saver saver = {.save = save};
    if (!store_writer_init(&saver.writer, &save->output))
        return;
    while (!load_relaxed(&save->output.error)) {
        uint64_t first = atomic_fetch_add(&save->next_position, save->batch);
        if (first >= save->positions)
            break;
        uint64_t end = MIN_OF(first + save->batch, save->positions);
        store_relaxed(&save->job->done, first);
        for (; first < end; first += CACHE_BATCH_MAX)
            cache_export(save->job->cache, first, MIN_OF(end - first, CACHE_BATCH_MAX), write_item,
                         &saver);
    }
    store_writer_flush(&saver.writer);
    store_writer_destroy(&saver.writer);
}

/* After a power failure a file may have its length but not its bytes. Nothing would then show that
 * it is ours, and the next start would be refused. So its first block is synced before it grows. */
static void write_start(struct store_writer *writer, const struct buffer *tier_state)
{
    store_writer_add(writer, RESTART_START, 0, 0);
    store_writer_flush(writer);
    store_output_sync(writer->output);
    if (tier_state) {
        store_writer_add(writer, RESTART_TIER_STATE, tier_state->length, 0);
        store_writer_append(writer, tier_state->bytes, tier_state->length);
        store_writer_flush(writer);
    }
}

/* The machine's clocks are read before the cache's. If the thread is held up in between, that time
 * then counts twice towards expiry; the other way round it would not count at all. */
static struct restart_label begin_export(struct save *save)
{
    struct cache *cache = save->job->cache;
    struct restart_label label = {.saved_at = save->job->now()};
    label.summary = cache_export_begin(cache);
    label.second_passed = cache_second_passed(cache);
    save->now = cache_now(cache);
    label.summary.flush_at = restart_deadline_of(label.summary.flush_at, save->now);
    return label;
}

struct restart_saved restart_save(struct restart_job *job, int fd)
{
    struct buffer state = {0};
    bool has_state = job->tier && job->tier->save_state(job->tier->context, &state) &&
                     !state.failed && state.length <= UINT32_MAX;
    struct save save = {.job = job};
    struct restart_label label = begin_export(&save);
    const struct cache_summary *summary = &label.summary;
    char label_bytes[STORE_LABEL_SIZE];
    restart_label_write(&label, label_bytes);
    store_output_init(&save.output, fd, label_bytes);

    unsigned threads = restart_job_threads(job, summary->bytes);
    struct store_writer writer;
    if (!cache_export_sort(job->cache, threads, &save.positions)) {
        save.output.error = errno;
    } else if (store_writer_init(&writer, &save.output)) {
        store_relaxed(&job->total, save.positions);
        save.batch = 1 + BATCH_BYTES * summary->items / (summary->bytes + 1);
        write_start(&writer, has_state ? &state : NULL);
        if (threads > 1)
            store_output_expect(&save.output, 2 * summary->bytes);
        parallel_run(threads, write_items, &save);
        store_writer_end_file(&writer);
        store_writer_destroy(&writer);
    }
    store_output_destroy(&save.output);
    buffer_free(&state);
    return (struct restart_saved){summary->items, save.output.bytes_written, save.output.error};
}
