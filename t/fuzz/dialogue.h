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
    FUZZ_SHORT_TURNS = 4,
    FUZZ_LARGE_ITEMS = 8,  /* "L" is pinned and "M" copied, and a few of either end a turn */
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
    rig->options.debug_clock = true;
    rig->options.settings.cache.limit = 4 << 20;
    rig->options.settings.cache.max_value = small_values ? 16 : 100000;
    rig->options.settings.protocol = protocol;
    rig_open(rig);
}

static inline void fuzz_reset(struct rig *rig, unsigned mode)
{
    rig->options.settings.cas_disabled = mode & FUZZ_NO_CAS;
    rig->options.settings.requests_per_turn = mode & FUZZ_SHORT_TURNS ? 2 : 0;
    executor_destroy(rig->executor);
    rig->executor = executor_create(&rig->server, rig->session);
    RIG_REQUIRE(rig->executor);
    store_relaxed(&log_verbosity, 0);
    cache_flush(rig->server.cache, CACHE_PAST);
    if (mode & FUZZ_LARGE_ITEMS && !(mode & FUZZ_SMALL_VALUES)) {
        rig_store(rig, "L", 17000);
        rig_store(rig, "M", 3900);
    }
}

/* The credentials are lent: every rig shares them, and none may free them. */
static inline struct rig_client fuzz_connect(struct rig *rig, unsigned mode,
                                             const struct buffer *replies)
{
    rig->server.credentials = mode & FUZZ_LOCKED ? fuzz_credentials() : NULL;
    struct rig_client client = rig_connect(rig);
    client.replies = *replies;
    client.replies.length = 0;
    return client;
}

/* The client stands between two others, whose no-ops must be answered whatever it does. */
static inline struct rig_client fuzz_in_pieces(struct rig *rig, unsigned mode,
                                               const struct buffer *replies, const char *bytes,
                                               size_t length)
{
    bool binary = rig->options.settings.protocol == PROTOCOL_BINARY;
    static const char binary_noop[24] = "\x80\x0a";
    size_t noop_length = binary ? sizeof binary_noop : 4;
    struct rig_client clients[3];
    clients[0] = rig_connect(rig);
    clients[2] = rig_connect(rig);
    clients[1] = fuzz_connect(rig, mode, replies);
    struct rig_client *client = &clients[1];

    uint64_t dice = hash_bytes(bytes, length, 0);
    size_t longest = (size_t)1 << dice % 10;
    for (size_t sent = 0;
         client->next == EXCHANGE_RESUME || (client->next == EXCHANGE_READ && sent < length);) {
        dice = hash_bytes(&dice, sizeof dice, 0);
        size_t piece = MIN_OF(1 + dice % longest, length - sent);
        buffer_append(&client->held, bytes + sent, piece);
        sent += piece;
        bool give_up = mode & FUZZ_GIVE_UP && (dice >> 20) % 4 == 0;
        if (give_up)
            dialogue_refuse_unfinished(client->dialogue);
        else if (client->held.length < client->wanted)
            continue;

        struct rig_client *other = &clients[dice >> 32 & 2];
        buffer_append(&other->held, binary ? binary_noop : "mn\r\n", noop_length);
        rig_run(rig, clients, COUNT_OF(clients));
        RIG_REQUIRE(other->replies.length == noop_length && !other->held.length);
        other->replies.length = 0;
        RIG_REQUIRE(!give_up || client->next != EXCHANGE_READ || !client->held.length);
    }
    rig_disconnect(&clients[0]);
    rig_disconnect(&clients[2]);
    return *client;
}

/* The general statistics include the process's, and those of the slabs count unsent values. */
static inline bool fuzz_shows_timing(const struct buffer *replies)
{
    return replies->length && (memmem(replies->bytes, replies->length, "rusage_user", 11) ||
                               memmem(replies->bytes, replies->length, "used_chunks", 11));
}

static inline bool fuzz_agree(struct rig *pair, unsigned mode, const void *bytes, size_t length)
{
    static struct buffer replies[2]; /* kept, because new memory is slow under the sanitizer */
    enum exchange_next ends[2];
    for (size_t side = 0; side < 2; side++) {
        struct rig *rig = &pair[side];
        struct rig_client client;
        fuzz_reset(rig, mode);
        if (side || mode & FUZZ_GIVE_UP) {
            client = fuzz_in_pieces(rig, mode, &replies[side], bytes, length);
        } else {
            client = fuzz_connect(rig, mode, &replies[side]);
            rig_send(rig, &client, bytes, length);
        }
        rig->server.credentials = NULL;
        ends[side] = client.next;
        replies[side] = client.replies;
        client.replies = (struct buffer){0};
        rig_disconnect(&client);
    }
    const struct buffer *a = &replies[0], *b = &replies[1];
    bool same = a->length == b->length && (!a->length || !memcmp(a->bytes, b->bytes, a->length));
    return ends[0] == ends[1] && (same || fuzz_shows_timing(a));
}

/* Making a cache takes far longer than a dialogue, so a pair is flushed and used again. A
 * difference counts once it shows on a new pair, and within one second, which absolute times depend
 * on. */
static inline void fuzz_dialogue(enum protocol_choice protocol, unsigned mode, const void *bytes,
                                 size_t length)
{
    static struct rig pairs[2][2];
    static unsigned uses[2];
    bool small_values = mode & FUZZ_SMALL_VALUES;
    struct rig *pair = pairs[small_values];
    if (uses[small_values]++ % FUZZ_USES && fuzz_agree(pair, mode, bytes, length))
        return;
    for (;;) {
        fuzz_open(&pair[0], protocol, small_values);
        fuzz_open(&pair[1], protocol, small_values);
        time_t started = time(NULL);
        if (fuzz_agree(pair, mode, bytes, length))
            return;
        RIG_REQUIRE(time(NULL) != started);
    }
}
