#include "command/retrieval.h"

#include <assert.h>

#include "command/expiry.h"
#include "command/forecasting.h"
#include "command/sampling.h"
#include "observe/watch.h"

enum {
    NEEDS_LOCK = OPTION_TOUCH | OPTION_VIVIFY | OPTION_RECACHE | OPTION_NO_BUMP | OPTION_WITH_USAGE
};

static ALWAYS_INLINE struct result describe(const struct execution *execution,
                                            const struct cache_item *item)
{
    return (struct result){
        .length = item->length,
        .flags = item->flags,
        .cas = item->cas & execution->cas_mask,
        .ttl = expiry_to_ttl(execution, item->expires),
        .stale = item->marks & CACHE_MARK_STALE,
        .token_sent = item->marks & CACHE_MARK_TOKEN_SENT,
        .base64 = item->marks & CACHE_MARK_BINARY_KEY,
    };
}

static struct result describe_with_usage(const struct execution *execution,
                                         const struct cache_item *item)
{
    struct result result = describe(execution, item);
    result.fetched = item->fetched;
    result.idle_seconds = item->idle_seconds;
    result.size = item->size;
    result.class_id = item->class_id;
    return result;
}

static __attribute__((noinline)) void watch_fetch(const struct execution *execution,
                                                  const struct operation *op,
                                                  const struct cache_item *item)
{
    struct watch *watch = execution->config.watch;
    int connection = execution->job->client->id;
    /* memcached counts a binary touch as a get, but not a text one. */
    if (op->request.dialect != DIALECT_TEXT || op->request.options & OPTION_WITH_VALUE)
        execution_count_prefix(execution, op, item ? PREFIX_HIT : PREFIX_MISS);
    if (!(execution->watched & WATCH_FETCHES))
        return;
    if (item)
        watch_log_fetch(watch, connection, op->key, item);
    else
        watch_log_miss(watch, connection, op->key, cache_take_miss(execution->session, op->key));
}

static ALWAYS_INLINE void log_fetch(const struct execution *execution, const struct operation *op,
                                    const struct cache_item *item)
{
    if (unlikely(execution->watched & (WATCH_FETCHES | WATCHED_PREFIXES)))
        watch_fetch(execution, op, item);
    if (forecasting_wants(execution, op))
        forecasting_fetch(execution, op, item);
}

static void add_pinned_value(struct execution *execution, const char *at,
                             const struct cache_read *read)
{
    struct output *output = execution->output;
    assert(output->pinned_count - execution->job->pinned_begin < JOB_PINS_MAX);
    output->pinned[output->pinned_count++] =
        (struct pinned_value){(size_t)(at - output->bytes.bytes), read->pin};
    execution->pinned_bytes += read->item.length;
    sampling_add_pinned(execution, read->item.length - read->copied);
    if (execution->pinned_bytes >= JOB_PINNED_BYTES ||
        output->pinned_count - execution->job->pinned_begin == JOB_PINS_MAX)
        execution->yield_at = 0;
}

/* Ends a read without copying its value. Returns false if a writer changed the item meanwhile, in
 * which case the read has to be repeated. */
static bool skip_value(struct execution *execution, struct cache_read *read)
{
    return cache_read_value(execution->session, read, NULL);
}

static ALWAYS_INLINE char *reserve_hit(struct execution *execution, const struct cache_read *read)
{
    return execution_reserve(execution, read->copied);
}

/* Adds the value to a reply whose header ends at `out`. If a writer changed the item meanwhile, it
 * commits nothing and returns false. */
static ALWAYS_INLINE bool finish_hit(struct execution *execution, const struct operation *op,
                                     enum dialect dialect, struct cache_read *read, char *out)
{
    if (unlikely(!cache_read_value(execution->session, read, out)))
        return false;
    out += read->copied;
    if (unlikely(read->pin.body))
        add_pinned_value(execution, out, read);
    execution_commit(execution, reply_after_value(out, &op->request, dialect));
    log_fetch(execution, op, &read->item);
    return true;
}

/* Replies to a hit in any protocol. Returns false if the read has to be repeated. */
static ALWAYS_INLINE bool reply_hit(struct execution *execution, const struct operation *op,
                                    struct cache_read *read, const struct result *result)
{
    const struct request *request = &op->request;
    char *out = reserve_hit(execution, read);
    if (unlikely(!out))
        return skip_value(execution, read);
    out = reply_format(out, request, result);
    if (likely(request->options & OPTION_WITH_VALUE))
        return finish_hit(execution, op, request->dialect, read, out);
    if (!skip_value(execution, read))
        return false;
    execution_commit(execution, out);
    log_fetch(execution, op, &read->item);
    return true;
}

/* As reply_hit(), for mg with C: a client that has this version of the value does not get it. */
static __attribute__((noinline)) bool reply_hit_if_changed(struct execution *execution,
                                                           const struct operation *op,
                                                           struct cache_read *read,
                                                           const struct result *result)
{
    struct operation bare;
    if (op->request.options & OPTION_COMPARE && op->request.cas == result->cas) {
        bare = *op;
        bare.request.options &= ~(uint32_t)OPTION_WITH_VALUE;
        op = &bare;
    }
    return reply_hit(execution, op, read, result);
}

/* `counted`: an earlier lookup has already counted this request in the statistics. */
static __attribute__((noinline)) void get_locked(struct execution *execution,
                                                 const struct operation *op, bool counted)
{
    const struct request *request = &op->request;
    uint32_t options = request->options;
    struct cache_fetch fetch = {
        .vivify = options & OPTION_VIVIFY,
        .may_win = request->dialect == DIALECT_META,
        .win_after_touch = options & OPTION_RECACHE_AFTER_TOUCH,
        .touch = options & OPTION_TOUCH,
        .no_bump = options & OPTION_NO_BUMP,
        .uncounted = counted,
        .no_value = !(options & OPTION_WITH_VALUE),
    };
    if (fetch.vivify) {
        fetch.vivify_expires = expiry_from_exptime(execution, request->vivify_exptime);
        fetch.new_cas = execution_new_cas(execution, request);
        fetch.marks = execution_key_marks(request);
    }
    if (options & OPTION_RECACHE)
        fetch.win_before = expiry_from_exptime(execution, request->recache_exptime);
    if (fetch.touch)
        fetch.expires = expiry_from_exptime(execution, request->exptime);

    struct cache_read read;
    enum cache_result outcome = cache_fetch(execution->session, op->key, &fetch, &read);
    if (outcome == CACHE_PENDING) {
        execution->pending = true;
        return;
    }
    if (outcome != CACHE_OK) {
        execution_answer(execution, request, STATUS_NOT_FOUND);
        log_fetch(execution, op, NULL);
        return;
    }
    struct result result = describe_with_usage(execution, &read.item);
    result.ttl = expiry_ttl_to_report(execution, request, &read.item);
    result.won = read.won;
    if (fetch.no_value) {
        execution_reply(execution, request, &result);
        log_fetch(execution, op, &read.item);
    } else {
        reply_hit_if_changed(execution, op, &read, &result);
    }
}

static ALWAYS_INLINE void get_unlocked(struct execution *execution, const struct operation *op,
                                       bool compares)
{
    struct cache_read read;
    for (unsigned attempt = 0; cache_get(execution->session, op->key, attempt, &read); attempt++) {
        struct result result = describe(execution, &read.item);
        if (unlikely(result.stale) && !result.token_sent && op->request.dialect == DIALECT_META) {
            if (!skip_value(execution, &read))
                continue;
            /* Only one client may win the right to refresh a stale item, which takes the lock. */
            get_locked(execution, op, true);
            return;
        }
        if (compares ? reply_hit_if_changed(execution, op, &read, &result)
                     : likely(reply_hit(execution, op, &read, &result)))
            return;
    }
    if (unlikely(read.pending)) {
        /* The request may not need the value. */
        get_locked(execution, op, false);
        return;
    }
    execution_answer(execution, &op->request, STATUS_NOT_FOUND);
    log_fetch(execution, op, NULL);
}

static __attribute__((noinline)) void get_plain(struct execution *execution,
                                                const struct operation *op)
{
    get_unlocked(execution, op, false);
}

static __attribute__((noinline)) void get_unusual(struct execution *execution,
                                                  const struct operation *op)
{
    if (op->request.options & NEEDS_LOCK)
        get_locked(execution, op, false);
    else
        get_unlocked(execution, op, true);
}

/* As get_unlocked(), for the text protocol. This is the hottest path, and its reply needs so little
 * that it does without a struct result. */
static ALWAYS_INLINE void get_text(struct execution *execution, const struct operation *op)
{
    struct cache_read read;
    for (unsigned attempt = 0; cache_get(execution->session, op->key, attempt, &read); attempt++) {
        char *out = reserve_hit(execution, &read);
        if (unlikely(!out)) {
            skip_value(execution, &read);
            return;
        }
        out = reply_text_hit(out, &op->request, read.item.flags, read.item.length,
                             read.item.cas & execution->cas_mask);
        if (likely(finish_hit(execution, op, DIALECT_TEXT, &read, out)))
            return;
    }
    if (unlikely(read.pending)) {
        execution->pending = true;
        return;
    }
    char *out = execution_reserve(execution, 0);
    if (likely(out))
        execution_commit(execution, reply_text_key_done(out, &op->request));
    log_fetch(execution, op, NULL);
}

inline void retrieval_get(struct execution *execution, const struct operation *op)
{
    if (unlikely(op->request.options & (NEEDS_LOCK | OPTION_COMPARE)))
        get_unusual(execution, op);
    else if (op->request.dialect == DIALECT_TEXT)
        get_text(execution, op);
    else
        get_plain(execution, op);
}

void retrieval_inspect(struct execution *execution, const struct operation *op)
{
    struct cache_item item;
    struct result result = {.status = STATUS_NOT_FOUND};
    /* In memcached, cmd_meta counts the command `me` alone. */
    thread_stats_add(&execution->counters, STAT_CMD_META, 1);
    if (execution_peek(execution, op->key, &item))
        result = describe_with_usage(execution, &item);
    execution_reply(execution, &op->request, &result);
}
