/* The stores, delete, incr and decr. No item has the CAS number 0, so comparing with that fails;
 * under -C, where clients see only 0, that is what any other number becomes. */
#include "command/turn.h"
#include "observe/watch.h"

_Static_assert((int)STORE_SET == CACHE_SET && (int)STORE_ADD == CACHE_ADD &&
                   (int)STORE_REPLACE == CACHE_REPLACE && (int)STORE_APPEND == CACHE_APPEND &&
                   (int)STORE_PREPEND == CACHE_PREPEND,
               "a request's mode is the cache's");

static bool extends(const struct cache_store *store)
{
    return store->mode == CACHE_APPEND || store->mode == CACHE_PREPEND;
}

/* To append, prepend and every binary store, the number 0 means that there is no comparison. */
static void add_comparison(const struct turn *turn, const struct request *request,
                           struct cache_store *store)
{
    bool binary = request->dialect == DIALECT_BINARY;
    store->cas = request->cas & turn->cas_mask;
    store->compare = store->cas || !(binary || extends(store));
    store->invalidate = store->cas && request->options & OPTION_INVALIDATE;
    if (binary && store->compare && store->mode == CACHE_ADD)
        store->mode = CACHE_SET;
}

/* ms with N: appends or prepends to an item, or creates it, whichever other clients leave to do. */
static enum cache_result extend_or_create(struct turn *turn, const struct step *step,
                                          const struct cache_store *extend, uint64_t *cas)
{
    struct cache_store create = *extend;
    create.mode = CACHE_ADD;
    create.expires = expiry_from_exptime(turn, step->request.vivify_exptime);
    enum cache_result outcome = CACHE_NOT_STORED;
    for (unsigned round = 0; outcome == CACHE_NOT_STORED && round < 16; round++)
        outcome = cache_store(turn->session, step->key, round % 2 ? &create : extend, cas);
    return outcome;
}

/* The stores that need more than one call of the cache. */
static enum cache_result store_unusual(struct turn *turn, const struct step *step,
                                       const struct cache_store *store, struct result *result)
{
    uint32_t options = step->request.options;
    enum cache_result outcome;
    if (options & OPTION_GIVEN_UP)
        outcome = CACHE_NO_MEMORY;
    else if (options & OPTION_VIVIFY && extends(store))
        outcome = extend_or_create(turn, step, store, &result->cas);
    else
        outcome = cache_store(turn->session, step->key, store, &result->cas);

    if (!store->value && options & OPTION_DROP_ON_FAILURE)
        cache_delete(turn->session, step->key, &(struct cache_delete){.uncounted = true});
    struct cache_item item;
    if (outcome == CACHE_OK && options & OPTION_WITH_SIZE && extends(store) &&
        execute_peek(turn, step->key, &item))
        result->length = item.length;
    return outcome;
}

void execute_store(struct turn *turn, const struct step *step)
{
    const struct request *request = &step->request;
    uint32_t options = request->options;
    struct cache_store store = {
        .value = request->value,
        .length = request->value_length,
        .flags = request->flags,
        .expires = expiry_from_exptime(turn, request->exptime),
        .mode = (enum cache_store_mode)request->mode,
        .marks = options & OPTION_BASE64 ? CACHE_MARK_BINARY_KEY : 0,
    };
    if (options & OPTION_COMPARE)
        add_comparison(turn, request, &store);

    struct result result = {.length = store.length};
    enum cache_result outcome =
        unlikely(!store.value || options & (OPTION_VIVIFY | OPTION_WITH_SIZE))
            ? store_unusual(turn, step, &store, &result)
            : cache_store(turn->session, step->key, &store, &result.cas);
    if (unlikely(turn->watched & WATCH_MUTATIONS))
        watch_log_store(turn->server->watch, turn->exchange->dialogue->id, step->key, &store,
                        outcome);
    /* A value that is too large only together with the old one is no error to memcached. */
    result.status = unlikely(outcome == CACHE_TOO_LARGE) && store.value ? STATUS_NOT_STORED
                                                                        : status_of(outcome);
    result.cas &= turn->cas_mask;
    turn_reply(turn, request, &result);
}

/* md with x: the item stays, without its value. */
static enum cache_result empty_item(struct turn *turn, const struct step *step,
                                    const struct cache_delete *how)
{
    uint32_t options = step->request.options;
    struct cache_store store = {
        .value = "",
        .flags = step->request.flags,
        .expires = how->expires,
        .mode = CACHE_REPLACE,
        .marks = (how->invalidate ? CACHE_MARK_STALE : 0) |
                 (options & OPTION_BASE64 ? CACHE_MARK_BINARY_KEY : 0),
        .compare = how->compare,
        .cas = how->cas,
    };
    uint64_t cas;
    enum cache_result outcome = cache_store(turn->session, step->key, &store, &cas);
    return outcome == CACHE_NOT_STORED ? CACHE_NOT_FOUND : outcome;
}

void execute_delete(struct turn *turn, const struct step *step)
{
    const struct request *request = &step->request;
    struct cache_delete how = {
        .invalidate = request->options & OPTION_INVALIDATE,
        .touch = request->options & OPTION_TOUCH,
    };
    if (request->options & OPTION_COMPARE) {
        how.compare = request->cas || turn->cas_mask;
        how.cas = request->cas & turn->cas_mask;
    }
    if (how.touch)
        how.expires = expiry_from_exptime(turn, request->exptime);
    enum cache_result outcome = request->options & OPTION_KEEP_EMPTY
                                    ? empty_item(turn, step, &how)
                                    : cache_delete(turn->session, step->key, &how);
    turn_answer(turn, request, status_of(outcome));
}

void execute_arithmetic(struct turn *turn, const struct step *step)
{
    const struct request *request = &step->request;
    struct past past = expiry_look_back(turn, step);
    struct cache_arithmetic how = {
        .delta = request->delta,
        .decrement = request->options & OPTION_DECREMENT,
        .compare = request->options & OPTION_COMPARE,
        .vivify = request->options & OPTION_VIVIFY,
        .touch = request->options & OPTION_TOUCH,
    };
    if (how.compare)
        how.cas = request->cas & turn->cas_mask;
    if (how.vivify) {
        how.initial = request->initial;
        how.vivify_expires = expiry_from_exptime(turn, request->vivify_exptime);
    }
    if (how.touch)
        how.expires =
            past.missing ? how.vivify_expires : expiry_from_exptime(turn, request->exptime);

    struct cache_item item;
    struct result result = {.created = past.missing};
    result.status =
        status_of(cache_arithmetic(turn->session, step->key, &how, &result.number, &item));
    if (result.status == STATUS_OK) {
        result.cas = item.cas & turn->cas_mask;
        result.ttl = expiry_shown(turn, request, past, item.expires);
    }
    turn_reply(turn, request, &result);
}
