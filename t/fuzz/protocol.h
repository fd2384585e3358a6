/* The property that the three protocol targets share: a client's bytes get the same replies from
 * two equal caches whether they come whole and alone, or in pieces between other clients' requests.
 */
#pragma once

#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#include "base/hash.h"
#include "base/log.h"
#include "command/credentials.h"
#include "unit/command/rig.h"

/* The first byte of an input. A space sets none of these. */
enum {
    FUZZ_LOCKED = 1, /* the user is "u" and the password "p" */
    FUZZ_NO_CAS = 2,
    FUZZ_SHORT_JOBS = 4,
    FUZZ_LARGE_ITEMS = 8,  /* "L" is pinned and "M" copied; a few of either make a job yield */
    FUZZ_GIVE_UP = 16,     /* refuse unfinished requests at random, the same on both caches */
    FUZZ_SMALL_VALUES = 64 /* so that stores are too large */
};

enum {
    FUZZ_USES = 500 /* of a pair of caches */
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static inline struct credentials *fuzz_credentials(void)
{
    static struct credentials *credentials;
    if (!credentials) {
        char path[32];
        int file = memfd_create("users", 0);
        RIG_REQUIRE(write(file, "u:p\n", 4) == 4);
        snprintf(path, sizeof path, "/proc/self/fd/%d", file);
        credentials = credentials_load(path, &(struct buffer){0});
        RIG_REQUIRE(credentials);
    }
    return credentials;
}

static inline void fuzz_open(struct rig *rig, enum protocol_choice protocol, bool small_values)
{
    if (rig->executor)
        rig_close(rig);
    rig_init(rig);
    rig->options.settings.debug_clock = true;
    rig->options.settings.cache.limit = 4 << 20;
    rig->options.settings.cache.max_value = small_values ? 16 : 100000;
    rig->options.settings.protocol = protocol;
    rig_open(rig);
}

static inline void fuzz_reset(struct rig *rig, unsigned mode)
{
    rig->options.settings.cas_disabled = mode & FUZZ_NO_CAS;
    rig->options.settings.requests_per_event = mode & FUZZ_SHORT_JOBS ? 2 : 0;
    executor_destroy(rig->executor);
    rig->config.credentials = mode & FUZZ_LOCKED ? fuzz_credentials() : NULL;
    rig->executor = executor_create(&rig->config, rig->session);
    RIG_REQUIRE(rig->executor);
    store_relaxed(&log_verbosity, 0);
    prefixes_enable(stats_prefixes(rig->admin.stats), false);
    prefixes_clear(stats_prefixes(rig->admin.stats));
    cache_flush(rig->cache, CACHE_PAST);
    if (mode & FUZZ_LARGE_ITEMS && !(mode & FUZZ_SMALL_VALUES)) {
        rig_store(rig, "L", 17000);
        rig_store(rig, "M", 3900);
    }
}

/* The connection reuses the memory of `replies`. */
static inline struct rig_connection fuzz_connect(struct rig *rig, unsigned mode,
                                                 const struct buffer *replies)
{
    struct rig_connection connection = rig_connect(rig, mode & FUZZ_LOCKED);
    connection.replies = *replies;
    connection.replies.length = 0;
    return connection;
}

/* The client stands between two others, whose no-ops must be answered whatever it does. */
static inline struct rig_connection fuzz_in_pieces(struct rig *rig, unsigned mode,
                                                   const struct buffer *replies, const char *bytes,
                                                   size_t length)
{
    bool binary = rig->options.settings.protocol == PROTOCOL_BINARY;
    static const char binary_noop[24] = "\x80\x0a";
    size_t noop_length = binary ? sizeof binary_noop : 4;
    struct rig_connection connections[3];
    connections[0] = rig_connect(rig, false);
    connections[2] = rig_connect(rig, false);
    connections[1] = fuzz_connect(rig, mode, replies);
    struct rig_connection *connection = &connections[1];

    uint64_t roll = hash_bytes(bytes, length, 0);
    size_t longest = (size_t)1 << roll % 10;
    for (size_t sent = 0;
         connection->next == JOB_RESUME || (connection->next == JOB_READ && sent < length);) {
        roll = hash_bytes(&roll, sizeof roll, 0);
        size_t piece = MIN_OF(1 + roll % longest, length - sent);
        buffer_append(&connection->held, bytes + sent, piece);
        sent += piece;
        bool give_up = mode & FUZZ_GIVE_UP && (roll >> 20) % 4 == 0;
        if (give_up)
            client_refuse_unfinished(connection->client);
        else if (connection->held.length < connection->wanted)
            continue;

        struct rig_connection *other = &connections[roll >> 32 & 2];
        buffer_append(&other->held, binary ? binary_noop : "mn\r\n", noop_length);
        rig_run(rig, connections, COUNT_OF(connections));
        RIG_REQUIRE(other->replies.length == noop_length && !other->held.length);
        other->replies.length = 0;
        RIG_REQUIRE(!give_up || connection->next != JOB_READ || !connection->held.length);
    }
    rig_disconnect(&connections[0]);
    rig_disconnect(&connections[2]);
    return *connection;
}

/* The two sides may differ in the general statistics, which count yields, and in those of the
 * slabs, which count values that are pinned. Hot keys are sampled, and prefixes have no order. */
static inline bool fuzz_may_differ(const struct buffer *replies)
{
    return replies->length && (memmem(replies->bytes, replies->length, "conn_yields", 11) ||
                               memmem(replies->bytes, replies->length, "used_chunks", 11) ||
                               memmem(replies->bytes, replies->length, "per_second", 10) ||
                               memmem(replies->bytes, replies->length, "PREFIX ", 7));
}

/* Reads the executor's own counts, which `stats reset` does not hide. */
static inline bool fuzz_logged_in(struct rig *rig)
{
    struct sample sample = {0};
    executor_collect_stats(rig->executor, &sample);
    return sample.values[STAT_AUTH_CMDS].number > sample.values[STAT_AUTH_ERRORS].number;
}

static inline uint64_t fuzz_cache_requests(struct rig *rig)
{
    struct cache_stats stats;
    cache_stats(rig->cache, &stats);
    uint64_t sum = 0;
    for (size_t at = 0; at < CACHE_COUNTERS; at++)
        sum += stats.total.counters[at];
    return sum;
}

static inline bool fuzz_agree(struct rig *pair, unsigned mode, const void *bytes, size_t length)
{
    static struct buffer replies[2]; /* kept, because new memory is slow under the sanitizer */
    enum job_next ends[2];
    for (size_t side = 0; side < 2; side++) {
        struct rig *rig = &pair[side];
        struct rig_connection connection;
        fuzz_reset(rig, mode);
        uint64_t requests_before = mode & FUZZ_LOCKED ? fuzz_cache_requests(rig) : 0;
        if (side || mode & FUZZ_GIVE_UP) {
            connection = fuzz_in_pieces(rig, mode, &replies[side], bytes, length);
        } else {
            connection = fuzz_connect(rig, mode, &replies[side]);
            rig_send(rig, &connection, bytes, length);
        }
        /* Until a client has logged in, nothing that it sends may reach the cache. */
        if (mode & FUZZ_LOCKED && !fuzz_logged_in(rig))
            RIG_REQUIRE(client_awaits_authentication(connection.client) &&
                        fuzz_cache_requests(rig) == requests_before);
        ends[side] = connection.next;
        replies[side] = connection.replies;
        connection.replies = (struct buffer){0};
        rig_disconnect(&connection);
    }
    const struct buffer *a = &replies[0], *b = &replies[1];
    bool same = a->length == b->length && (!a->length || !memcmp(a->bytes, b->bytes, a->length));
    return ends[0] == ends[1] && (same || fuzz_may_differ(a));
}

/* No input may leave a value pinned, or the cache's accounts wrong. */
static inline void fuzz_audit(struct rig *pair)
{
    for (size_t side = 0; side < 2; side++)
        RIG_REQUIRE(!pair[side].executor || !cache_audit(pair[side].cache));
}

/* Making a cache takes far longer than running an input, so a pair of them is flushed and used
 * again. Earlier inputs may have left the two different, so a mismatch is retried on a new pair. It
 * is also retried if the second changed meanwhile, since absolute expiry times depend on that. */
static inline void fuzz_protocol(enum protocol_choice protocol, unsigned mode, const void *bytes,
                                 size_t length)
{
    static struct rig pairs[2][2];
    static unsigned uses[2];
    bool small_values = mode & FUZZ_SMALL_VALUES;
    struct rig *pair = pairs[small_values];
    if (uses[small_values]++ % FUZZ_USES && fuzz_agree(pair, mode, bytes, length))
        return;
    for (;;) {
        fuzz_audit(pair);
        fuzz_open(&pair[0], protocol, small_values);
        fuzz_open(&pair[1], protocol, small_values);
        time_t started = time(NULL);
        if (fuzz_agree(pair, mode, bytes, length))
            return;
        RIG_REQUIRE(time(NULL) != started);
    }
}
