/* The sequential model of one key. It shares no code with the cache. */
#include <inttypes.h>

#include "stress/history.h"

/* A polynomial hash, so that the digest of two values in a row follows from theirs. */
#define RADIX UINT64_C(0x9e3779b97f4a7c15)

static uint64_t digest_shifted(uint64_t digest, uint32_t bytes)
{
    for (uint64_t power = RADIX; bytes; bytes /= 2, power *= power)
        digest *= bytes % 2 ? power : 1;
    return digest;
}

/* The bytes are the caller's own copy, and ThreadSanitizer would spend most of a run here. */
__attribute__((no_sanitize("thread"))) uint64_t
history_digest_more(uint64_t digest, const char *bytes, size_t length)
{
    for (size_t at = 0; at < length; at++)
        digest = digest * RADIX + (uint8_t)bytes[at];
    return digest;
}

uint64_t history_digest(const char *bytes, size_t length)
{
    return history_digest_more(0, bytes, length);
}

/* Compares a reply's item with the state, which learns its CAS number if that was unseen. */
static bool shows(const struct version *seen, struct version *state)
{
    if (state->cas == CAS_UNSEEN)
        state->cas = seen->cas;
    return seen->cas == state->cas && seen->length == state->length &&
           seen->flags == state->flags && seen->expires == state->expires &&
           seen->marks == state->marks;
}

static bool apply_read(const struct event *event, struct version *state)
{
    bool created = !state->present;
    if (event->result == CACHE_NO_MEMORY)
        return event->vivify || event->touch; /* either may need a new chunk */
    if (created && (!event->vivify || event->result != CACHE_OK))
        return !event->vivify && event->result == CACHE_NOT_FOUND;
    if (created || event->touch)
        state->expires = event->given.expires;
    state->present = true;
    bool wins = created || (event->may_win && state->marks == CACHE_MARK_STALE);
    bool right = event->result == CACHE_OK && shows(&event->seen, state) &&
                 event->seen.digest == state->digest && event->won == wins;
    state->marks |= wins ? CACHE_MARK_TOKEN_SENT : 0;
    return right;
}

static bool is_join(const struct event *event)
{
    return event->mode == CACHE_APPEND || event->mode == CACHE_PREPEND;
}

static bool is_plain_set(const struct event *event)
{
    return event->kind == EVENT_STORE && event->mode == CACHE_SET && !event->compare;
}

static enum cache_result store_result(const struct event *event, const struct version *state)
{
    if (event->given.length > HISTORY_VALUE_MAX)
        return CACHE_TOO_LARGE;
    if (event->mode == CACHE_ADD)
        return state->present ? CACHE_NOT_STORED : CACHE_OK;
    if (is_plain_set(event))
        return CACHE_OK;
    if (!state->present)
        return event->compare && !is_join(event) ? CACHE_NOT_FOUND : CACHE_NOT_STORED;
    if (event->compare && event->given.cas != state->cas)
        return CACHE_EXISTS;
    bool fits = !is_join(event) || state->length + event->given.length <= HISTORY_VALUE_MAX;
    return fits ? CACHE_OK : CACHE_TOO_LARGE;
}

/* What is joined on is text. */
static void join(const struct event *event, struct version *state)
{
    const struct version *first = event->mode == CACHE_APPEND ? state : &event->given;
    const struct version *second = event->mode == CACHE_APPEND ? &event->given : state;
    state->digest = digest_shifted(first->digest, second->length) + second->digest;
    state->length += event->given.length;
    state->marks = 0;
    if (event->given.length && (event->mode == CACHE_PREPEND || state->shape == SHAPE_DIGITS))
        state->shape = SHAPE_TEXT;
}

static bool apply_store(const struct event *event, struct version *state)
{
    if (event->result != CACHE_NO_MEMORY && event->result != store_result(event, state))
        return false;
    if (event->result != CACHE_OK) {
        if (is_plain_set(event))
            *state = (struct version){0};
        return true;
    }
    if (is_join(event))
        join(event, state);
    else
        *state = event->given;
    state->present = true;
    state->cas = event->seen.cas;
    return !event->chosen_cas || event->seen.cas == event->chosen_cas;
}

static bool apply_delete(const struct event *event, struct version *state)
{
    if (event->result == CACHE_NO_MEMORY) {
        *state = (struct version){0};
        return event->invalidate;
    }
    if (!state->present)
        return event->result == CACHE_NOT_FOUND;
    if (event->compare && event->given.cas != state->cas)
        return event->result == CACHE_EXISTS;
    if (event->invalidate) {
        state->cas = event->chosen_cas ? event->chosen_cas : CAS_UNSEEN;
        state->marks = CACHE_MARK_STALE;
        state->expires = event->touch ? event->given.expires : state->expires;
    } else {
        *state = (struct version){0};
    }
    return event->result == CACHE_OK;
}

static void write_number(struct version *state, uint64_t number)
{
    char digits[24];
    uint32_t length = snprintf(digits, sizeof digits, "%" PRIu64, number);
    state->number = number;
    state->digest = history_digest(digits, length);
    state->shape = length < state->length ? SHAPE_DIGITS_SPACED : SHAPE_DIGITS;
    if (length > state->length) {
        state->length = length;
        state->marks = 0;
    }
    for (; length < state->length; length++)
        state->digest = state->digest * RADIX + ' ';
}

static bool apply_arithmetic(const struct event *event, struct version *state)
{
    uint64_t delta = event->given.number, number = state->number;
    if (event->result == CACHE_NO_MEMORY)
        return true;
    if (!state->present && !event->vivify)
        return event->result == CACHE_NOT_FOUND;
    if (state->present && state->shape == SHAPE_TEXT)
        return event->result == CACHE_NOT_NUMBER;
    if (!state->present || event->touch)
        state->expires = event->given.expires;
    if (state->present && event->decrement)
        write_number(state, number > delta ? number - delta : 0);
    else
        write_number(state, number + delta);
    state->present = true;
    state->cas = event->seen.cas;
    return event->result == CACHE_OK && event->seen.number == state->number &&
           shows(&event->seen, state);
}

static bool apply_flush(const struct event *event, struct version *state)
{
    (void)event;
    *state = (struct version){0};
    return true;
}

static bool apply_eviction(const struct event *event, struct version *state)
{
    return state->present && shows(&event->seen, state) && apply_flush(event, state);
}

bool history_apply(const struct event *event, struct version *state)
{
    static bool (*const rules[])(const struct event *, struct version *) = {
        [EVENT_READ] = apply_read,         [EVENT_STORE] = apply_store,
        [EVENT_DELETE] = apply_delete,     [EVENT_ARITHMETIC] = apply_arithmetic,
        [EVENT_EVICTION] = apply_eviction, [EVENT_FLUSH] = apply_flush,
    };
    return rules[event->kind](event, state);
}

bool history_only_reads(const struct event *event)
{
    if (event->result != CACHE_OK)
        return !is_plain_set(event) && !(event->invalidate && event->result == CACHE_NO_MEMORY);
    return event->kind == EVENT_READ && !event->touch && !event->won;
}
