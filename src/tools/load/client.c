#include "tools/load/client.h"

#include <assert.h>
#include <stdlib.h>

#include "base/hash.h"
#include "tools/load/value.h"

struct pending {
    uint64_t hash;
    int64_t start;
    uint32_t value_size, expires;
    uint8_t op, position, key_length;
    bool fill;
};

bool client_open(struct client *client, const struct client_config *config, size_t capacity)
{
    /* One slot more, because a miss adds its fill before it frees its own slot. */
    client->capacity = ++capacity;
    client->ring = calloc(capacity, sizeof *client->ring);
    if (config->look_aside)
        client->keys = calloc(capacity, config->longest_key);
    return client->ring && (!config->look_aside || client->keys);
}

void client_close(struct client *client)
{
    buffer_free(&client->output);
    buffer_free(&client->input);
    free(client->ring);
    free(client->keys);
}

static size_t slot_at(const struct client *client, size_t distance)
{
    size_t at = client->head + distance;
    return at < client->capacity ? at : at - client->capacity;
}

bool client_add_request(struct client *client, const struct client_config *config,
                        const struct request *request, unsigned position, int64_t start)
{
    assert(client->count < client->capacity);
    struct buffer *output = &client->output;
    char *end = buffer_reserve(output, CODEC_OVERHEAD_MAX + request->key_length +
                                           (request_has_value(request) ? request->value_size : 0));
    if (!end)
        return fault_set(config->fault, "out of memory; lower --connections or --pipeline");
    output->length = (size_t)(config->codec->encode(end, request, position) - output->bytes);

    size_t at = slot_at(client, client->count++);
    client->ring[at] = (struct pending){
        .hash = request->hash,
        .start = start,
        .value_size = request->value_size,
        .expires = request->expires,
        .op = (uint8_t)request->op,
        .position = (uint8_t)position,
        .key_length = (uint8_t)request->key_length,
    };
    if (config->look_aside)
        memcpy(client->keys + at * config->longest_key, request->key, request->key_length);
    client->commands += (position & CODEC_LAST) != 0;
    return true;
}

static struct pending *oldest(const struct client *client)
{
    assert(client->count > 0);
    return &client->ring[client->head];
}

static void drop_oldest(struct client *client)
{
    client->head = slot_at(client, 1);
    client->count--;
}

/* Completes the oldest command, of which only the slot of the last key is left. */
static bool finish(struct client *client, const struct client_config *config, enum timing timing,
                   int64_t now)
{
    assert(oldest(client)->position & CODEC_LAST);
    if (!oldest(client)->fill) {
        tally_count(config->tally, COUNT_REQUESTS, 1);
        histogram_add(&config->tally->timings[timing], now - oldest(client)->start);
    }
    drop_oldest(client);
    client->commands--;
    client->awaits_end = false;
    return true;
}

static bool miss(struct client *client, const struct client_config *config)
{
    const struct pending *pending = oldest(client);
    tally_count(config->tally, COUNT_MISSES, 1);
    if (!config->look_aside || pending->op != TRACE_GET)
        return true;
    struct request fill;
    fill.hash = pending->hash;
    fill.value_size = pending->value_size;
    fill.expires = pending->expires;
    fill.op = TRACE_SET;
    fill.key_length = pending->key_length;
    memcpy(fill.key, client->keys + client->head * config->longest_key, fill.key_length);
    if (!client_add_request(client, config, &fill, CODEC_ONLY, 0))
        return false;
    client->ring[slot_at(client, client->count - 1)].fill = true;
    return true;
}

static void hit(const struct pending *pending, const struct client_config *config,
                const struct reply *reply)
{
    struct span value = reply->value;
    tally_count(config->tally, COUNT_HITS, 1);
    /* An empty value has no bytes to check. It is wrong only if the key is known to have more. */
    if (likely(value.length ? value_is_right(value.bytes, value.length, pending->hash)
                            : !config->sizes_known || !pending->value_size))
        return;
    tally_count(config->tally, COUNT_WRONG_VALUES, 1);
    fault_record(&config->tally->first_error,
                 "a wrong value of %zu bytes came back%s%.*s; the server is faulty, or another "
                 "client writes these keys (see --key-prefix)",
                 value.length, reply->key.length ? " for the key " : "", SPAN_SHOWN(reply->key));
}

static void server_error(const struct client_config *config, const struct reply *reply)
{
    tally_count(config->tally, COUNT_ERRORS, 1);
    fault_record(&config->tally->first_error, "the server answered '%.*s'",
                 SPAN_SHOWN(reply->value));
}

static bool unexpected(const struct client_config *config, struct span bytes)
{
    size_t length = 0;
    while (length < bytes.length && bytes.bytes[length] != '\r' && bytes.bytes[length] != '\n')
        length++;
    bytes.length = length;
    return fault_set(config->fault, "the answer '%.*s' does not fit the %s protocol's request",
                     SPAN_SHOWN(bytes), config->codec->name);
}

/* Hits come in the order asked, so the keys before this one are misses. */
static bool handle_listed_value(struct client *client, const struct client_config *config,
                                const struct reply *reply)
{
    uint64_t hash = hash_bytes(reply->key.bytes, reply->key.length, 0);
    for (;; drop_oldest(client)) {
        const struct pending *pending = oldest(client);
        if (pending->hash == hash && !client->awaits_end)
            break;
        if (pending->position & CODEC_LAST)
            return fault_set(config->fault,
                             "a value came for the key '%.*s', out of order or unasked",
                             SPAN_SHOWN(reply->key));
        if (!miss(client, config))
            return false;
    }
    hit(oldest(client), config, reply);
    if (oldest(client)->position & CODEC_LAST)
        client->awaits_end = true;
    else
        drop_oldest(client);
    return true;
}

static bool handle_list_end(struct client *client, const struct client_config *config, bool misses,
                            int64_t now)
{
    for (;; drop_oldest(client)) {
        if (misses && !client->awaits_end && !miss(client, config))
            return false;
        if (oldest(client)->position & CODEC_LAST)
            return finish(client, config, TIMING_GET, now);
    }
}

/* This and handle_write_reply() return false, with no fault set, for a reply that does not fit the
 * request. */
static bool handle_get_reply(struct client *client, const struct client_config *config,
                             enum reply_kind kind, const struct reply *reply, int64_t now)
{
    bool always_lists = config->codec->always_lists;
    bool listed = always_lists || oldest(client)->position != CODEC_ONLY;
    switch (kind) {
    case REPLY_VALUE:
        if (listed)
            return handle_listed_value(client, config, reply);
        hit(oldest(client), config, reply);
        return finish(client, config, TIMING_GET, now);
    case REPLY_END:
    case REPLY_NEGATIVE:
        return listed == (kind == REPLY_END) && handle_list_end(client, config, true, now);
    case REPLY_ERROR:
        /* If the protocol sends a multi-get as one command for each key, an error ends only that
         * key's command, and the rest of the list is still to come. */
        server_error(config, reply);
        return (listed && !always_lists) || handle_list_end(client, config, false, now);
    default:
        return false;
    }
}

static bool handle_write_reply(struct client *client, const struct client_config *config,
                               enum reply_kind kind, const struct reply *reply, int64_t now)
{
    static const enum counter counters[LOAD_OPS] = {
        [TRACE_SET] = COUNT_SETS,
        [TRACE_ADD] = COUNT_ADDS,
        [TRACE_REPLACE] = COUNT_REPLACES,
        [TRACE_DELETE] = COUNT_DELETES,
    };
    const struct pending *pending = oldest(client);
    if (kind == REPLY_NEGATIVE)
        tally_count(config->tally,
                    pending->op == TRACE_DELETE ? COUNT_DELETE_MISSES : COUNT_NOT_STORED, 1);
    else if (kind == REPLY_ERROR)
        server_error(config, reply);
    else if (kind != REPLY_DONE)
        return false;
    tally_count(config->tally, pending->fill ? COUNT_FILLS : counters[pending->op], 1);
    return finish(client, config, TIMING_WRITE, now);
}

bool client_read_replies(struct client *client, const struct client_config *config, int64_t now)
{
    struct buffer *buffer = &client->input;
    struct span input = {buffer->bytes, buffer->length};
    while (input.length) {
        struct reply reply;
        enum reply_kind kind = config->codec->decode(input, &reply);
        if (kind == REPLY_INCOMPLETE)
            break;
        if (kind == REPLY_GARBAGE || !client->count)
            return unexpected(config, reply.value);
        enum trace_op op = oldest(client)->op;
        if (!(op == TRACE_GET || op == TRACE_PROBE
                  ? handle_get_reply(client, config, kind, &reply, now)
                  : handle_write_reply(client, config, kind, &reply, now)))
            return unexpected(config, input);
        input = (struct span){input.bytes + reply.length, input.length - reply.length};
    }
    if (input.length && input.bytes != buffer->bytes)
        memmove(buffer->bytes, input.bytes, input.length);
    buffer->length = input.length;
    return true;
}
