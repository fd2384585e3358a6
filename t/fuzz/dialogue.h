/* The property that the three protocol targets share: a client's bytes get the same replies from a
 * fresh cache whether they come whole and alone, or in pieces between other clients' requests. */
#pragma once

#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#include "base/hash.h"
#include "base/log.h"
#include "execute/rig.h"
#include "server/credentials.h"

/* The first byte of an input. A space sets none of these. */
enum {
    FUZZ_LOCKED = 1, /* the user is "u" and the password "p" */
    FUZZ_NO_CAS = 2,
    FUZZ_SHORT_TURNS = 4,
    FUZZ_LARGE_ITEMS = 8,  /* "L" is pinned and "M" copied, and a few of either end a turn */
    FUZZ_GIVE_UP = 16,     /* refuse unfinished requests at random; replies then differ */
    FUZZ_SMALL_VALUES = 64 /* so that stores are too large */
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

static inline void fuzz_open(struct rig *rig, enum protocol_choice protocol, unsigned mode)
{
    struct settings *settings = &rig->options.settings;
    rig_init(rig);
    rig->options.debug_clock = true;
    settings->cache.limit = 4 << 20;
    settings->cache.max_value = 100000;
    settings->protocol = protocol;
    settings->cas_disabled = mode & FUZZ_NO_CAS;
    settings->requests_per_turn = mode & FUZZ_SHORT_TURNS ? 2 : 0;
    if ((mode & (FUZZ_SMALL_VALUES | FUZZ_LARGE_ITEMS)) == FUZZ_SMALL_VALUES)
        settings->cache.max_value = 16;
    rig_open(rig);
    if (mode & FUZZ_LARGE_ITEMS) {
        rig_store(rig, "L", 70000);
        rig_store(rig, "M", 3900);
    }
}

static inline struct rig_client fuzz_connect(struct rig *rig, unsigned mode)
{
    rig->server.credentials = mode & FUZZ_LOCKED ? fuzz_credentials() : NULL;
    return rig_connect(rig);
}

static inline void fuzz_close(struct rig *rig)
{
    rig->server.credentials = NULL;
    store_relaxed(&log_verbosity, 0);
    rig_close(rig);
}

/* The client stands between two others, whose no-ops must be answered whatever it does. */
static inline struct rig_client fuzz_in_pieces(struct rig *rig, unsigned mode, const char *bytes,
                                               size_t length)
{
    bool binary = rig->options.settings.protocol == PROTOCOL_BINARY;
    static const char binary_noop[24] = "\x80\x0a";
    size_t noop_length = binary ? sizeof binary_noop : 4;
    struct rig_client clients[3];
    clients[0] = rig_connect(rig);
    clients[2] = rig_connect(rig);
    clients[1] = fuzz_connect(rig, mode);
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

static inline void fuzz_dialogue(enum protocol_choice protocol, unsigned mode, const void *bytes,
                                 size_t length)
{
    static struct rig rig;
    time_t started = time(NULL);
    fuzz_open(&rig, protocol, mode);
    struct rig_client whole = fuzz_connect(&rig, mode);
    rig_send(&rig, &whole, bytes, length);
    dialogue_destroy(whole.dialogue);
    whole.dialogue = NULL;
    fuzz_close(&rig);

    fuzz_open(&rig, protocol, mode);
    struct rig_client cut = fuzz_in_pieces(&rig, mode, bytes, length);

    /* Absolute times depend on the wall clock, and general statistics on the process. */
    const struct buffer *a = &whole.replies, *b = &cut.replies;
    bool comparable = !(mode & FUZZ_GIVE_UP) && time(NULL) == started &&
                      !(a->length && memmem(a->bytes, a->length, "rusage_user", 11));
    if (comparable) {
        RIG_REQUIRE(whole.next == cut.next && a->length == b->length);
        RIG_REQUIRE(!a->length || memcmp(a->bytes, b->bytes, a->length) == 0);
    }
    rig_disconnect(&whole);
    rig_disconnect(&cut);
    fuzz_close(&rig);
}
