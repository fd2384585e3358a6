/* get, gat, touch, mg and me. */
#include "command/turn.h"
#include "observe/watch.h"

enum {
    NEEDS_LOCK = OPTION_TOUCH | OPTION_VIVIFY | OPTION_RECACHE | OPTION_NO_BUMP | OPTION_WITH_USAGE
};

static ALWAYS_INLINE struct result describe(const struct turn *turn, const struct cache_item *item)
{
    return (struct result){
        .length = item->length,
        .flags = item->flags,
        .cas = item->cas & turn->cas_mask,
        .ttl = expiry_to_ttl(turn, item->expires),
        .stale = item->marks & CACHE_MARK_STALE,
        .token_sent = item->marks & CACHE_MARK_TOKEN_SENT,
        .base64 = item->marks & CACHE_MARK_BINARY_KEY,
    };
}

static struct result describe_with_usage(const struct turn *turn, const struct cache_item *item)
{
    struct result result = describe(turn, item);
    result.fetched = item->fetched;
    result.idle_seconds = item->idle_seconds;
    result.size = item->size;
    result.class_id = item->class_id;
    return result;
}

static ALWAYS_INLINE void report(const struct turn *turn, const struct step *step,
                                 const struct cache_item *item)
{
    if (unlikely(turn->watched & WATCH_FETCHES))
        watch_log_fetch(turn->server->watch, turn->exchange->dialogue->id, step->key, item);
}

static void splice(struct turn *turn, const char *at, const struct cache_read *read)
{
    struct output *output = turn->output;
    output->splices[output->splice_count++] =
        (struct splice){(size_t)(at - output->bytes.bytes), read->pin};
    turn->pinned_bytes += read->item.length;
    if (turn->pinned_bytes >= EXECUTOR_PINNED_BYTES ||
        output->splice_count - turn->exchange->splice_begin == EXECUTOR_REPLY_PINS)
        turn->pause_at = 0;
}

/* Ends a read without its value. Returns false if a writer spoiled it. */
static bool abandon(struct turn *turn, struct cache_read *read)
{
    if (!read->pin.item)
        return cache_read_value(turn->session, read, NULL);
    cache_unpin(turn->session, &read->pin);
    return true;
}

static ALWAYS_INLINE char *reserve_hit(struct turn *turn, const struct cache_read *read)
{
    return turn_reserve(turn, read->pin.item ? 0 : read->item.length);
}

/* Completes a reply whose head ends at `out`. If a writer spoiled the read, nothing is committed
 * and it returns false. */
static ALWAYS_INLINE bool finish_hit(struct turn *turn, const struct step *step,
                                     enum dialect dialect, struct cache_read *read, char *out)
{
    if (unlikely(read->pin.item))
        splice(turn, out, read);
    else if (likely(cache_read_value(turn->session, read, out)))
        out += read->item.length;
    else
        return false;
    turn_commit(turn, reply_after_value(out, &step->request, dialect));
    report(turn, step, &read->item);
    return true;
}

/* Replies to a hit in any dialect. Returns false if a writer spoiled the read. */
static ALWAYS_INLINE bool reply_hit(struct turn *turn, const struct step *step,
                                    struct cache_read *read, const struct result *result)
{
    const struct request *request = &step->request;
    char *out = reserve_hit(turn, read);
    if (unlikely(!out))
        return abandon(turn, read);
    out = reply_format(out, request, result);
    if (likely(request->options & OPTION_WITH_VALUE))
        return finish_hit(turn, step, request->dialect, read, out);
    if (!abandon(turn, read))
        return false;
    turn_commit(turn, out);
    report(turn, step, &read->item);
    return true;
}

static __attribute__((noinline)) void get_locked(struct turn *turn, const struct step *step,
                                                 bool counted)
{
    const struct request *request = &step->request;
    uint32_t options = request->options;
    struct past past = expiry_look_back(turn, step);
    struct cache_fetch fetch = {
        .vivify = options & OPTION_VIVIFY,
        .may_win = request->dialect == DIALECT_META,
        .win_after_touch = options & OPTION_RECACHE_AFTER_TOUCH,
        .touch = options & OPTION_TOUCH,
        .no_bump = options & OPTION_NO_BUMP,
        .uncounted = counted,
        .no_value = !(options & OPTION_WITH_VALUE),
    };
    if (fetch.vivify)
        fetch.vivify_expires = expiry_from_exptime(turn, request->vivify_exptime);
    if (options & OPTION_RECACHE)
        fetch.win_before = expiry_from_exptime(turn, request->recache_exptime);
    if (fetch.touch)
        fetch.expires =
            past.missing ? fetch.vivify_expires : expiry_from_exptime(turn, request->exptime);

    struct cache_read read;
    if (cache_fetch(turn->session, step->key, &fetch, &read) != CACHE_OK) {
        turn_answer(turn, request, STATUS_NOT_FOUND);
        report(turn, step, NULL);
        return;
    }
    struct result result = describe_with_usage(turn, &read.item);
    result.ttl = expiry_shown(turn, request, past, read.item.expires);
    result.won = read.won;
    if (fetch.no_value) {
        turn_reply(turn, request, &result);
        report(turn, step, &read.item);
    } else {
        reply_hit(turn, step, &read, &result);
    }
}

static __attribute__((noinline)) void get_unlocked(struct turn *turn, const struct step *step)
{
    struct cache_read read;
    for (unsigned attempt = 0; cache_get(turn->session, step->key, attempt, &read); attempt++) {
        struct result result = describe(turn, &read.item);
        if (unlikely(result.stale) && !result.token_sent && step->request.dialect == DIALECT_META) {
            if (!abandon(turn, &read))
                continue;
            get_locked(turn, step, true); /* one client alone may win the right to refresh it */
            return;
        }
        if (likely(reply_hit(turn, step, &read, &result)))
            return;
    }
    turn_answer(turn, &step->request, STATUS_NOT_FOUND);
    report(turn, step, NULL);
}

/* The same for the text protocol, whose reply needs so little that no result is made. */
static ALWAYS_INLINE void get_text(struct turn *turn, const struct step *step)
{
    struct cache_read read;
    for (unsigned attempt = 0; cache_get(turn->session, step->key, attempt, &read); attempt++) {
        char *out = reserve_hit(turn, &read);
        if (unlikely(!out)) {
            abandon(turn, &read);
            return;
        }
        out = reply_text_hit(out, &step->request, read.item.flags, read.item.length,
                             read.item.cas & turn->cas_mask);
        if (likely(finish_hit(turn, step, DIALECT_TEXT, &read, out)))
            return;
    }
    char *out = turn_reserve(turn, 0);
    if (likely(out))
        turn_commit(turn, reply_text_key_done(out, &step->request));
    report(turn, step, NULL);
}

inline void execute_get(struct turn *turn, const struct step *step)
{
    if (unlikely(step->request.options & NEEDS_LOCK))
        get_locked(turn, step, false);
    else if (step->request.dialect == DIALECT_TEXT)
        get_text(turn, step);
    else
        get_unlocked(turn, step);
}

bool execute_peek(struct turn *turn, const struct cache_key *key, struct cache_item *item)
{
    static const struct cache_fetch peek = {.no_bump = true, .uncounted = true, .no_value = true};
    struct cache_read read;
    if (cache_fetch(turn->session, key, &peek, &read) != CACHE_OK)
        return false;
    *item = read.item;
    return true;
}

void execute_inspect(struct turn *turn, const struct step *step)
{
    struct cache_item item;
    struct result result = {.status = STATUS_NOT_FOUND};
    add_relaxed(&turn->counters[EXECUTOR_CMD_META], 1); /* memcached's cmd_meta counts only me */
    if (execute_peek(turn, step->key, &item))
        result = describe_with_usage(turn, &item);
    turn_reply(turn, &step->request, &result);
}
