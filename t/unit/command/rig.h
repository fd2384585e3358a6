/* A real server without sockets, and clients that hand it bytes as a worker would. Every run is
 * checked against the promises of command/executor.h. For the executor's tests and the fuzzers. */
#pragma once

#include <stdio.h>
#include <stdlib.h>

#include "cache/inspect.h"
#include "command/executor.h"
#include "config/options.h"

#define RIG_REQUIRE(condition)                                                                     \
    ((condition) ? (void)0                                                                         \
                 : (fprintf(stderr, "%s:%d: not %s\n", __FILE__, __LINE__, #condition), abort()))

struct rig {
    struct options options;
    struct clock clock;
    struct server server;
    struct cache_session *session;
    struct executor *executor;
    struct output output;
};

struct rig_client {
    struct dialogue *dialogue;
    struct buffer held; /* sent, and not yet consumed */
    struct buffer replies;
    enum exchange_next next;
    size_t wanted;
};

/* Edit rig->options.settings between these two. Equal requests give equal replies on two rigs. */
static inline void rig_init(struct rig *rig)
{
    options_init(&rig->options);
    rig->options.settings.threads = 1;
    rig->options.settings.cache.manual_upkeep = true;
    rig->options.settings.cache.fixed_limit = true;
    rig->options.settings.cache.seed = 1;
}

static inline void rig_open(struct rig *rig)
{
    struct buffer error = {0};
    clock_init(&rig->clock, true);
    RIG_REQUIRE(server_open(&rig->server, &rig->options, &rig->clock, &error));
    rig->session = cache_session_create(rig->server.cache);
    RIG_REQUIRE(rig->session);
    rig->executor = executor_create(&rig->server, rig->session);
    RIG_REQUIRE(rig->executor);
    rig->output.bytes = (struct buffer){0};
}

static inline void rig_close(struct rig *rig)
{
    buffer_free(&rig->output.bytes);
    executor_destroy(rig->executor);
    server_close(&rig->server);
    options_free(&rig->options);
}

static inline struct rig_client rig_connect(struct rig *rig)
{
    struct rig_client client = {.dialogue = dialogue_create(&rig->server, 1)};
    RIG_REQUIRE(client.dialogue);
    return client;
}

static inline void rig_disconnect(struct rig_client *client)
{
    dialogue_destroy(client->dialogue);
    buffer_free(&client->held);
    buffer_free(&client->replies);
}

static inline void rig_collect(struct rig *rig, const struct exchange *exchange,
                               struct buffer *replies)
{
    const char *bytes = rig->output.bytes.bytes ? rig->output.bytes.bytes : "";
    size_t at = exchange->reply_begin;
    RIG_REQUIRE(exchange->splice_end - exchange->splice_begin <= EXECUTOR_REPLY_PINS);
    for (size_t index = exchange->splice_begin; index < exchange->splice_end; index++) {
        struct splice *splice = &rig->output.splices[index];
        RIG_REQUIRE(at <= splice->offset && splice->offset <= exchange->reply_end);
        buffer_append(replies, bytes + at, splice->offset - at);
        at = splice->offset;
        size_t length = splice->pin.remaining;
        char *out = buffer_reserve(replies, length + 1);
        RIG_REQUIRE(out);
        cache_pin_read(rig->session, &splice->pin, out, length);
        replies->length += length;
        cache_unpin(rig->session, &splice->pin);
    }
    buffer_append(replies, bytes + at, exchange->reply_end - at);
}

/* One run. Each input is in new memory of just its size, so that a stray read is caught. */
static inline void rig_run(struct rig *rig, struct rig_client *clients, size_t count)
{
    struct exchange exchanges[EXECUTOR_EXCHANGES_MAX];
    for (size_t at = 0; at < count; at++) {
        const struct buffer *held = &clients[at].held;
        char *copy = held->length ? malloc(held->length) : NULL;
        RIG_REQUIRE(copy || !held->length);
        if (copy)
            memcpy(copy, held->bytes, held->length);
        exchanges[at].dialogue = clients[at].dialogue;
        exchanges[at].input = copy;
        exchanges[at].input_length = held->length;
    }
    rig->output.bytes.length = rig->output.splice_count = 0;
    executor_run(rig->executor, exchanges, count, &rig->output);

    for (size_t at = 0; at < count; at++) {
        const struct exchange *exchange = &exchanges[at];
        struct rig_client *client = &clients[at];
        RIG_REQUIRE(exchange->reply_begin == (at ? exchanges[at - 1].reply_end : 0));
        RIG_REQUIRE(exchange->consumed <= client->held.length);
        rig_collect(rig, exchange, &client->replies);
        client->held.length -= exchange->consumed;
        if (client->held.length)
            memcpy(client->held.bytes, exchange->input + exchange->consumed, client->held.length);
        client->next = exchange->next;
        client->wanted = exchange->next == EXCHANGE_READ ? exchange->wanted : 0;
        RIG_REQUIRE(!client->wanted || client->wanted > client->held.length);
        free((char *)exchange->input);
    }
}

/* Runs until the client's bytes are used up. */
static inline void rig_send(struct rig *rig, struct rig_client *client, const void *bytes,
                            size_t length)
{
    buffer_append(&client->held, bytes, length);
    do
        rig_run(rig, client, 1);
    while (client->next == EXCHANGE_RESUME);
}

static inline void rig_store(struct rig *rig, const char *name, size_t length)
{
    char *value = malloc(length + 1);
    RIG_REQUIRE(value);
    memset(value, name[0], length);
    struct cache_key key;
    cache_key_init(rig->session, &key, name, strlen(name));
    uint64_t cas;
    struct cache_store store = {.value = value, .length = (uint32_t)length};
    RIG_REQUIRE(cache_store(rig->session, &key, &store, &cas) == CACHE_OK);
    free(value);
}
