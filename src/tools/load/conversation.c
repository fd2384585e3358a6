#include "tools/load/conversation.h"

#include <stdlib.h>

#include "base/hash.h"
#include "tools/load/value.h"

struct pending {
    uint64_t hash;
    int64_t start;
    uint32_t value_size, expires;
    uint8_t op, place, key_length;
    bool fill;
};

bool conversation_open(struct conversation *conversation, const struct manner *manner,
                       size_t capacity)
{
    /* A miss asks for its fill before it gives up its own place. */
    conversation->capacity = ++capacity;
    conversation->ring = calloc(capacity, sizeof *conversation->ring);
    if (manner->look_aside)
        conversation->keys = calloc(capacity, manner->longest_key);
    return conversation->ring && (!manner->look_aside || conversation->keys);
}

void conversation_close(struct conversation *conversation)
{
    buffer_free(&conversation->output);
    buffer_free(&conversation->input);
    free(conversation->ring);
    free(conversation->keys);
}

static size_t place_at(const struct conversation *conversation, size_t distance)
{
    size_t at = conversation->head + distance;
    return at < conversation->capacity ? at : at - conversation->capacity;
}

bool conversation_ask(struct conversation *conversation, const struct manner *manner,
                      const struct request *request, unsigned place, int64_t start)
{
    struct buffer *output = &conversation->output;
    char *end = buffer_reserve(output, CODEC_OVERHEAD_MAX + request->key_length +
                                           (request_has_value(request) ? request->value_size : 0));
    if (!end)
        return fault_set(manner->fault, "out of memory; lower --connections or --pipeline");
    output->length = (size_t)(manner->codec->encode(end, request, place) - output->bytes);

    size_t at = place_at(conversation, conversation->count++);
    conversation->ring[at] = (struct pending){
        .hash = request->hash,
        .start = start,
        .value_size = request->value_size,
        .expires = request->expires,
        .op = (uint8_t)request->op,
        .place = (uint8_t)place,
        .key_length = (uint8_t)request->key_length,
    };
    if (manner->look_aside)
        memcpy(conversation->keys + at * manner->longest_key, request->key, request->key_length);
    conversation->commands += (place & CODEC_LAST) != 0;
    return true;
}

static struct pending *oldest(const struct conversation *conversation)
{
    return &conversation->ring[conversation->head];
}

static void drop_oldest(struct conversation *conversation)
{
    conversation->head = place_at(conversation, 1);
    conversation->count--;
}

/* The oldest place is the last of its command. */
static bool finish(struct conversation *conversation, const struct manner *manner,
                   enum timing timing, int64_t now)
{
    if (!oldest(conversation)->fill) {
        tally_count(manner->tally, COUNT_REQUESTS, 1);
        histogram_add(&manner->tally->timings[timing], now - oldest(conversation)->start);
    }
    drop_oldest(conversation);
    conversation->commands--;
    conversation->settled = false;
    return true;
}

static bool miss(struct conversation *conversation, const struct manner *manner)
{
    const struct pending *pending = oldest(conversation);
    tally_count(manner->tally, COUNT_MISSES, 1);
    if (!manner->look_aside || pending->op != TRACE_GET)
        return true;
    struct request fill;
    fill.hash = pending->hash;
    fill.value_size = pending->value_size;
    fill.expires = pending->expires;
    fill.op = TRACE_SET;
    fill.key_length = pending->key_length;
    memcpy(fill.key, conversation->keys + conversation->head * manner->longest_key,
           fill.key_length);
    if (!conversation_ask(conversation, manner, &fill, CODEC_ONLY, 0))
        return false;
    conversation->ring[place_at(conversation, conversation->count - 1)].fill = true;
    return true;
}

static void hit(const struct pending *pending, const struct manner *manner,
                const struct reply *reply)
{
    struct span value = reply->value;
    tally_count(manner->tally, COUNT_HITS, 1);
    /* An empty value has no bytes to prove itself by. */
    if (likely(value.length ? value_is_right(value.bytes, value.length, pending->hash)
                            : !manner->sizes_known || !pending->value_size))
        return;
    tally_count(manner->tally, COUNT_WRONG_VALUES, 1);
    fault_record(&manner->tally->complaint,
                 "a wrong value of %zu bytes came back%s%.*s; the server is faulty, or another "
                 "client writes these keys (see --key-prefix)",
                 value.length, reply->key.length ? " for the key " : "", SPAN_SHOWN(reply->key));
}

static void server_error(const struct manner *manner, const struct reply *reply)
{
    tally_count(manner->tally, COUNT_ERRORS, 1);
    fault_record(&manner->tally->complaint, "the server answered '%.*s'", SPAN_SHOWN(reply->value));
}

static bool unexpected(const struct manner *manner, struct span bytes)
{
    size_t length = 0;
    while (length < bytes.length && bytes.bytes[length] != '\r' && bytes.bytes[length] != '\n')
        length++;
    bytes.length = length;
    return fault_set(manner->fault, "the answer '%.*s' does not fit the %s protocol's request",
                     SPAN_SHOWN(bytes), manner->codec->name);
}

/* Hits come in the order asked, so the keys before this one are misses. */
static bool hear_listed_value(struct conversation *conversation, const struct manner *manner,
                              const struct reply *reply)
{
    uint64_t hash = hash_bytes(reply->key.bytes, reply->key.length, 0);
    for (;; drop_oldest(conversation)) {
        const struct pending *pending = oldest(conversation);
        if (pending->hash == hash && !conversation->settled)
            break;
        if (pending->place & CODEC_LAST)
            return fault_set(manner->fault,
                             "a value came for the key '%.*s', out of order or unasked",
                             SPAN_SHOWN(reply->key));
        if (!miss(conversation, manner))
            return false;
    }
    hit(oldest(conversation), manner, reply);
    if (oldest(conversation)->place & CODEC_LAST)
        conversation->settled = true;
    else
        drop_oldest(conversation);
    return true;
}

static bool hear_list_end(struct conversation *conversation, const struct manner *manner,
                          bool misses, int64_t now)
{
    for (;; drop_oldest(conversation)) {
        if (misses && !conversation->settled && !miss(conversation, manner))
            return false;
        if (oldest(conversation)->place & CODEC_LAST)
            return finish(conversation, manner, TIMING_GET, now);
    }
}

/* These two return false with no fault set for an answer that does not fit. */
static bool hear_get(struct conversation *conversation, const struct manner *manner,
                     enum reply_kind kind, const struct reply *reply, int64_t now)
{
    bool always_lists = manner->codec->always_lists;
    bool listed = always_lists || oldest(conversation)->place != CODEC_ONLY;
    switch (kind) {
    case REPLY_VALUE:
        if (listed)
            return hear_listed_value(conversation, manner, reply);
        hit(oldest(conversation), manner, reply);
        return finish(conversation, manner, TIMING_GET, now);
    case REPLY_END:
    case REPLY_NEGATIVE:
        return listed == (kind == REPLY_END) && hear_list_end(conversation, manner, true, now);
    case REPLY_ERROR:
        /* Where a list is made of one command for each key, the others go on. */
        server_error(manner, reply);
        return (listed && !always_lists) || hear_list_end(conversation, manner, false, now);
    default:
        return false;
    }
}

static bool hear_write(struct conversation *conversation, const struct manner *manner,
                       enum reply_kind kind, const struct reply *reply, int64_t now)
{
    static const enum counter counters[LOAD_OPS] = {
        [TRACE_SET] = COUNT_SETS,
        [TRACE_ADD] = COUNT_ADDS,
        [TRACE_REPLACE] = COUNT_REPLACES,
        [TRACE_DELETE] = COUNT_DELETES,
    };
    const struct pending *pending = oldest(conversation);
    if (kind == REPLY_NEGATIVE)
        tally_count(manner->tally,
                    pending->op == TRACE_DELETE ? COUNT_DELETE_MISSES : COUNT_NOT_STORED, 1);
    else if (kind == REPLY_ERROR)
        server_error(manner, reply);
    else if (kind != REPLY_DONE)
        return false;
    tally_count(manner->tally, pending->fill ? COUNT_FILLS : counters[pending->op], 1);
    return finish(conversation, manner, TIMING_WRITE, now);
}

bool conversation_listen(struct conversation *conversation, const struct manner *manner,
                         int64_t now)
{
    struct buffer *buffer = &conversation->input;
    struct span input = {buffer->bytes, buffer->length};
    while (input.length) {
        struct reply reply;
        enum reply_kind kind = manner->codec->decode(input, &reply);
        if (kind == REPLY_INCOMPLETE)
            break;
        if (kind == REPLY_GARBAGE || !conversation->count)
            return unexpected(manner, reply.value);
        enum trace_op op = oldest(conversation)->op;
        if (!(op == TRACE_GET || op == TRACE_PROBE
                  ? hear_get(conversation, manner, kind, &reply, now)
                  : hear_write(conversation, manner, kind, &reply, now)))
            return unexpected(manner, input);
        input = (struct span){input.bytes + reply.length, input.length - reply.length};
    }
    if (input.length && input.bytes != buffer->bytes)
        memmove(buffer->bytes, input.bytes, input.length);
    buffer->length = input.length;
    return true;
}
