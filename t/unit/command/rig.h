/* An executor with a real cache and no sockets, and connections that hand it bytes as a worker
 * would. Every run is checked against the promises of command/executor.h. For the executor's tests
 * and the fuzzers. */
#pragma once

#include <stdio.h>
#include <stdlib.h>

#include "cache/inspect.h"
#include "command/admin.h"
#include "command/executor.h"
#include "config/options.h"
#include "observe/stats.h"
#include "observe/watch.h"

#define RIG_REQUIRE(condition)                                                                     \
    ((condition) ? (void)0                                                                         \
                 : (fprintf(stderr, "%s:%d: not %s\n", __FILE__, __LINE__, #condition), abort()))

struct rig {
    struct options options;
    struct clock clock;
    struct cache *cache;
    struct admin admin;
    struct executor_config config;
    struct cache_session *session;
    struct executor *executor;
    struct output output;
};

struct rig_connection {
    struct client *client;
    struct buffer held; /* sent, and not yet consumed */
    struct buffer replies;
    enum job_next next;
    size_t wanted;
};

/* Edit rig->options.settings between rig_init() and rig_open(). Two rigs with equal settings give
 * equal replies to equal requests. */
static inline void rig_init(struct rig *rig)
{
    options_init(&rig->options);
    rig->options.settings.threads = 1;
    rig->options.settings.cache.manual_upkeep = true;
    rig->options.settings.cache.fixed_limit = true;
    rig->options.settings.cache.seed = 1;
}

static inline void rig_collect_stats(void *rig, struct sample *sample)
{
    executor_collect_stats(((struct rig *)rig)->executor, sample);
}

static inline void rig_open(struct rig *rig)
{
    struct settings *settings = &rig->options.settings;
    struct watch *watch = watch_create();
    clock_init(&rig->clock, true);
    settings->cache.clock = &rig->clock;
    settings->cache.on_eviction = watch_log_eviction;
    settings->cache.context = watch;
    rig->cache = cache_create(&settings->cache);
    struct stats_registry *stats = stats_registry_create(&rig->options, &rig->clock, rig->cache);
    RIG_REQUIRE(watch && rig->cache && stats);
    watch_set_cache(watch, rig->cache);
    stats_add_source(stats, (struct stats_source){.collect = rig_collect_stats, .context = rig});

    rig->admin = (struct admin){.settings = settings,
                                .clock = &rig->clock,
                                .cache = rig->cache,
                                .stats = stats,
                                .watch = watch};
    rig->config = (struct executor_config){.settings = settings,
                                           .clock = &rig->clock,
                                           .cache = rig->cache,
                                           .watch = watch,
                                           .admin = &rig->admin};
    rig->session = cache_session_create(rig->cache);
    RIG_REQUIRE(rig->session);
    rig->executor = executor_create(&rig->config, rig->session);
    RIG_REQUIRE(rig->executor);
    rig->output.bytes = (struct buffer){0};
}

static inline void rig_close(struct rig *rig)
{
    buffer_free(&rig->output.bytes);
    executor_destroy(rig->executor);
    stats_registry_destroy(rig->admin.stats);
    cache_destroy(rig->cache);
    watch_destroy(rig->admin.watch);
    options_free(&rig->options);
}

static inline uint64_t rig_statistic(struct rig *rig, enum stat_id id)
{
    struct sample sample;
    stats_sample(rig->admin.stats, &sample);
    return sample.values[id].number;
}

static inline struct rig_connection rig_connect(struct rig *rig, bool must_authenticate)
{
    struct rig_connection connection = {
        .client = client_create(&rig->options.settings, must_authenticate, 1)};
    RIG_REQUIRE(connection.client);
    return connection;
}

static inline void rig_disconnect(struct rig_connection *connection)
{
    client_destroy(connection->client);
    buffer_free(&connection->held);
    buffer_free(&connection->replies);
}

static inline void rig_collect(struct rig *rig, const struct job *job, struct buffer *replies)
{
    const char *bytes = rig->output.bytes.bytes ? rig->output.bytes.bytes : "";
    size_t at = job->reply_begin;
    RIG_REQUIRE(job->pinned_end - job->pinned_begin <= JOB_PINS_MAX);
    for (size_t index = job->pinned_begin; index < job->pinned_end; index++) {
        struct pinned_value *pinned = &rig->output.pinned[index];
        RIG_REQUIRE(at <= pinned->offset && pinned->offset <= job->reply_end);
        buffer_append(replies, bytes + at, pinned->offset - at);
        at = pinned->offset;
        size_t length = pinned->pin.remaining;
        char *out = buffer_reserve(replies, length + 1);
        RIG_REQUIRE(out);
        cache_pin_read(rig->session, &pinned->pin, out, length);
        replies->length += length;
        cache_unpin(rig->session, &pinned->pin);
    }
    buffer_append(replies, bytes + at, job->reply_end - at);
}

/* One run. Each input is in new memory of just its size, so that a stray read is caught. */
static inline void rig_run(struct rig *rig, struct rig_connection *connections, size_t count)
{
    struct job jobs[JOBS_MAX] = {0};
    for (size_t at = 0; at < count; at++) {
        const struct buffer *held = &connections[at].held;
        char *copy = held->length ? malloc(held->length) : NULL;
        RIG_REQUIRE(copy || !held->length);
        if (copy)
            memcpy(copy, held->bytes, held->length);
        jobs[at].client = connections[at].client;
        jobs[at].input = copy;
        jobs[at].input_length = held->length;
    }
    rig->output.bytes.length = rig->output.pinned_count = 0;
    executor_run(rig->executor, jobs, count, &rig->output);

    for (size_t at = 0; at < count; at++) {
        const struct job *job = &jobs[at];
        struct rig_connection *connection = &connections[at];
        RIG_REQUIRE(job->reply_begin == (at ? jobs[at - 1].reply_end : 0));
        RIG_REQUIRE(job->consumed <= connection->held.length);
        rig_collect(rig, job, &connection->replies);
        connection->held.length -= job->consumed;
        if (connection->held.length)
            memcpy(connection->held.bytes, job->input + job->consumed, connection->held.length);
        connection->next = job->next;
        connection->wanted = job->next == JOB_READ ? job->wanted : 0;
        RIG_REQUIRE(!connection->wanted || connection->wanted > connection->held.length);
        free((char *)job->input);
    }
}

/* Runs until the client's bytes are used up. */
static inline void rig_send(struct rig *rig, struct rig_connection *connection, const void *bytes,
                            size_t length)
{
    buffer_append(&connection->held, bytes, length);
    do
        rig_run(rig, connection, 1);
    while (connection->next == JOB_RESUME);
}

static inline void rig_store(struct rig *rig, const char *name, size_t length)
{
    char *value = malloc(length + 1);
    RIG_REQUIRE(value);
    memset(value, name[0], length);
    struct cache_key key;
    cache_key_init(rig->session, &key, name, strlen(name));
    struct cache_stored stored;
    struct cache_store store = {.value = value, .length = (uint32_t)length};
    RIG_REQUIRE(cache_store(rig->session, &key, &store, &stored) == CACHE_OK);
    free(value);
}
