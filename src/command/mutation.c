/* Under -C every CAS number that a client gives is masked to 0. No item has that number, so the
 * comparison fails, as it does in memcached. */
#include "command/mutation.h"

#include "command/expiry.h"
#include "command/forecasting.h"
#include "observe/watch.h"

_Static_assert((int)STORE_SET == CACHE_SET && (int)STORE_ADD == CACHE_ADD &&
                   (int)STORE_REPLACE == CACHE_REPLACE && (int)STORE_APPEND == CACHE_APPEND &&
                   (int)STORE_PREPEND == CACHE_PREPEND,
               "a request's mode is the cache's");

static inline enum status status_of(enum cache_result result)
{
    static const uint8_t statuses[] = {
        [CACHE_OK] = STATUS_OK,
        [CACHE_NOT_FOUND] = STATUS_NOT_FOUND,
        [CACHE_EXISTS] = STATUS_EXISTS,
        [CACHE_NOT_STORED] = STATUS_NOT_STORED,
        [CACHE_NOT_NUMBER] = STATUS_NOT_NUMBER,
        [CACHE_TOO_LARGE] = STATUS_TOO_LARGE,
        [CACHE_NO_MEMORY] = STATUS_NO_MEMORY,
    };
    return statuses[result];
}

static bool extends(const struct cache_store *store)
{
    return store->mode == CACHE_APPEND || store->mode == CACHE_PREPEND;
}

/* For append, prepend and every binary store, a CAS number of 0 means "do not compare". */
static void add_comparison(const struct execution *execution, const struct request *request,
                           struct cache_store *store)
{
    bool binary = request->dialect == DIALECT_BINARY;
    store->cas = request->cas & execution->cas_mask;
    store->compare = store->cas || !(binary || extends(store));
    store->invalidate = store->cas && request->options & OPTION_INVALIDATE;
    if (binary && store->compare && store->mode == CACHE_ADD)
        store->mode = CACHE_SET;
}

/* A store with the flags E or N, or one whose value was skipped. */
static enum cache_result store_unusual(struct execution *execution, const struct operation *op,
                                       struct cache_store *store, struct cache_stored *stored)
{
    uint32_t options = op->request.options;
    store->new_cas = execution_new_cas(execution, &op->request);
    store->vivify = options & OPTION_VIVIFY && extends(store);
    if (store->vivify)
        store->expires = expiry_from_exptime(execution, op->request.vivify_exptime);
    enum cache_result outcome = options & OPTION_GIVEN_UP
                                    ? CACHE_NO_MEMORY
                                    : cache_store(execution->session, op->key, store, stored);
    if (!store->value && options & OPTION_DROP_ON_FAILURE)
        cache_delete(execution->session, op->key, &(struct cache_delete){.uncounted = true});
    return outcome;
}

void mutation_store(struct execution *execution, const struct operation *op)
{
    const struct request *request = &op->request;
    uint32_t options = request->options;
    struct cache_store store = {
        .value = request->value,
        .upload = unlikely(options & OPTION_VALUE_APART) ? op->job->upload : NULL,
        .length = request->value_length,
        .flags = request->flags,
        .expires = expiry_from_exptime(execution, request->exptime),
        .mode = (enum cache_store_mode)request->mode,
        .marks = execution_key_marks(request),
    };
    if (options & OPTION_COMPARE)
        add_comparison(execution, request, &store);

    struct cache_stored stored = {0};
    enum cache_result outcome = unlikely(!store.value || options & (OPTION_VIVIFY | OPTION_NEW_CAS))
                                    ? store_unusual(execution, op, &store, &stored)
                                    : cache_store(execution->session, op->key, &store, &stored);
    if (unlikely(outcome == CACHE_PENDING)) {
        execution->pending = true;
        return;
    }
    struct result result = {.length = outcome == CACHE_OK ? stored.length : store.length,
                            .cas = stored.cas};
    execution_count_prefix(execution, op, PREFIX_SET);
    if (forecasting_wants(execution, op) && outcome == CACHE_OK)
        forecasting_write(execution, op, extends(&store) ? SAMPLED_CHANGE : SAMPLED_STORE,
                          stored.length, store.flags, store.expires);
    if (unlikely(execution->watched & WATCH_MUTATIONS))
        watch_log_store(execution->config.watch, execution->job->client->id, op->key, &store,
                        outcome, stored.class_id);
    /* If only the joined value of an append or prepend is too large, memcached says NOT_STORED. */
    result.status = unlikely(outcome == CACHE_TOO_LARGE) && store.value ? STATUS_NOT_STORED
                                                                        : status_of(outcome);
    result.cas &= execution->cas_mask;
    execution_reply(execution, request, &result);
}

void mutation_delete(struct execution *execution, const struct operation *op)
{
    const struct request *request = &op->request;
    struct cache_delete how = {
        .invalidate = request->options & OPTION_INVALIDATE,
        .touch = request->options & OPTION_TOUCH,
        .keep_empty = request->options & OPTION_KEEP_EMPTY,
        .new_cas = execution_new_cas(execution, request),
    };
    if (how.keep_empty) {
        how.flags = request->flags;
        how.marks = execution_key_marks(request);
    }
    if (request->options & OPTION_COMPARE) {
        how.compare = request->cas || execution->cas_mask;
        how.cas = request->cas & execution->cas_mask;
    }
    if (how.touch)
        how.expires = expiry_from_exptime(execution, request->exptime);
    execution_count_prefix(execution, op, PREFIX_DELETE);
    struct cache_item old = {0};
    bool watched = unlikely(execution->watched & WATCH_DELETIONS) && !how.invalidate;
    if (watched)
        execution_peek(execution, op->key, &old);
    enum cache_result outcome = cache_delete(execution->session, op->key, &how);
    /* A larger cache may have an item that this one lacks. */
    if (forecasting_wants(execution, op) && outcome != CACHE_EXISTS && !how.invalidate &&
        !how.keep_empty)
        forecasting_delete(execution, op);
    if (watched && outcome == CACHE_OK)
        watch_log_deletion(execution->config.watch, op->key, &old,
                           request->dialect == DIALECT_META);
    execution_answer(execution, request, status_of(outcome));
}

void mutation_arithmetic(struct execution *execution, const struct operation *op)
{
    const struct request *request = &op->request;
    struct cache_arithmetic how = {
        .delta = request->delta,
        .decrement = request->options & OPTION_DECREMENT,
        .compare = request->options & OPTION_COMPARE,
        .vivify = request->options & OPTION_VIVIFY,
        .touch = request->options & OPTION_TOUCH,
        .marks = execution_key_marks(request),
        .new_cas = execution_new_cas(execution, request),
    };
    if (how.compare)
        how.cas = request->cas & execution->cas_mask;
    if (how.vivify) {
        how.initial = request->initial;
        how.vivify_expires = expiry_from_exptime(execution, request->vivify_exptime);
    }
    if (how.touch)
        how.expires = expiry_from_exptime(execution, request->exptime);

    struct cache_item item;
    struct result result = {0};
    enum cache_result outcome =
        cache_arithmetic(execution->session, op->key, &how, &result.number, &item);
    if (outcome == CACHE_PENDING) {
        execution->pending = true;
        return;
    }
    result.status = status_of(outcome);
    if (result.status == STATUS_OK) {
        if (forecasting_wants(execution, op))
            forecasting_write(execution, op, SAMPLED_CHANGE, item.length, item.flags, item.expires);
        result.cas = item.cas & execution->cas_mask;
        result.ttl = expiry_ttl_to_report(execution, request, &item);
    }
    execution_reply(execution, request, &result);
}
