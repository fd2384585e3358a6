/* The second property of the protocol targets: a value is never a command. The input becomes the
 * other fields of a store whose length is right and whose value would flush the cache. Nothing may
 * be answered before the value has passed, then there is one reply at most, and the connection is
 * still in step. */
#pragma once

#include "fuzz/protocol.h"

static inline struct rig *fuzz_value_rig(unsigned mode)
{
    static struct rig rigs[2];
    struct rig *rig = &rigs[!(mode & FUZZ_SMALL_VALUES)];
    if (!rig->executor)
        fuzz_open(rig, PROTOCOL_AUTO, mode & FUZZ_SMALL_VALUES);
    fuzz_reset(rig, mode & ~(unsigned)FUZZ_LARGE_ITEMS);
    return rig;
}

/* Sends a store, its last byte apart. Returns the connection, with the replies. */
static inline struct rig_connection fuzz_send_store(struct rig *rig, unsigned mode,
                                                    struct buffer *store, bool may_close_early)
{
    struct rig_connection connection = rig_connect(rig, mode & FUZZ_LOCKED);
    rig_send(rig, &connection, store->bytes, store->length - 1);
    RIG_REQUIRE(may_close_early || connection.next != JOB_CLOSE);
    if (connection.next != JOB_CLOSE) {
        RIG_REQUIRE(!connection.replies.length);
        rig_send(rig, &connection, store->bytes + store->length - 1, 1);
    }
    struct sample sample = {0};
    executor_collect_stats(rig->executor, &sample);
    RIG_REQUIRE(sample.values[STAT_CMD_FLUSH].number == 0);
    buffer_free(store);
    return connection;
}

/* Appends a space and the input's next word, or "0" if there is none. */
static inline void fuzz_add_word(struct buffer *line, const uint8_t **at, const uint8_t *end)
{
    while (*at < end && (**at == ' ' || **at == '\n'))
        ++*at;
    const uint8_t *word = *at;
    while (*at < end && **at != ' ' && **at != '\n')
        ++*at;
    buffer_append_text(line, *at > word ? " " : " 0");
    buffer_append(line, word, (size_t)(*at - word));
}

static inline void fuzz_text_value(unsigned mode, const uint8_t *at, size_t size, bool meta)
{
    static const char *const names[] = {"set", "add", "replace", "append", "prepend", "cas", "SET"};
    static const char value[] = "flush_all\r\nflush_all";
    const uint8_t *end = at + MIN_OF(size, (size_t)PARSER_LINE_MAX / 2);
    uint64_t roll = hash_bytes(at, size, 0);
    struct buffer store = {0};
    const char *name = meta ? "ms" : names[roll % COUNT_OF(names)];
    buffer_append_text(&store, name);
    for (int field = 0; field < (meta ? 1 : 3); field++)
        fuzz_add_word(&store, &at, end);
    buffer_printf(&store, " %zu", strlen(value));
    for (uint64_t more = (roll >> 8) % 32 >> (roll >> 16) % 6; more; more--)
        fuzz_add_word(&store, &at, end);
    /* Numbers at the end would be read as the fields behind a key with spaces. */
    static const char *const endings[] = {" k", " k noreply", " q"};
    buffer_printf(&store, "%s%s\r\n%s\r\n", strcmp(name, "cas") ? "" : " 1 k",
                  endings[(roll >> 24) % COUNT_OF(endings)], value);
    bool noreply = !meta && !(mode & FUZZ_LOCKED) && (roll >> 24) % COUNT_OF(endings) == 1;
    bool may_be_quiet = meta && !(mode & FUZZ_LOCKED);

    struct rig *rig = fuzz_value_rig(mode);
    struct rig_connection connection = fuzz_send_store(rig, mode, &store, false);
    size_t lines = 0;
    for (size_t index = 0; index < connection.replies.length; index++)
        lines += connection.replies.bytes[index] == '\n';
    RIG_REQUIRE(lines == !noreply || (may_be_quiet && !lines));
    RIG_REQUIRE(connection.next == JOB_READ && !connection.held.length);

    const char *next = mode & FUZZ_LOCKED ? "CLIENT_ERROR unauthenticated\r\n" : "MN\r\n";
    connection.replies.length = 0;
    rig_send(rig, &connection, "mn\r\n", 4);
    RIG_REQUIRE(connection.replies.length == strlen(next) &&
                !memcmp(connection.replies.bytes, next, strlen(next)));
    rig_disconnect(&connection);
}

/* Any opcode with any extras and key. A packet of the wrong shape closes the connection, but a
 * store's only after its body. */
static inline void fuzz_binary_value(unsigned mode, const uint8_t *data, size_t size)
{
    static const uint8_t flush[24] = {0x80, 0x08}, noop[24] = {0x80, 0x0a}, opaque[] = {1, 2, 3, 4};
    size_t extras = MIN_OF((size_t)data[1] % 4 * 4, size), key = MIN_OF(data[2], size - extras);
    size_t body = extras + key + sizeof flush;
    uint8_t header[24] = {0x80, data[0] % 40, 0, (uint8_t)key, (uint8_t)extras};
    header[10] = (uint8_t)(body >> 8);
    header[11] = (uint8_t)body;
    memcpy(header + 12, opaque, sizeof opaque);
    if (header[1] == 0x21 || header[1] == 0x22) /* long credentials are refused at once */
        return;
    struct buffer store = {0};
    buffer_append(&store, header, sizeof header);
    buffer_append(&store, data, extras + key);
    buffer_append(&store, flush, sizeof flush);

    struct rig *rig = fuzz_value_rig(mode);
    static const uint8_t stores[] = {0x01, 0x02, 0x03, 0x0e, 0x0f, 0x11, 0x12, 0x13, 0x19, 0x1a};
    bool may_close_early = mode & FUZZ_LOCKED || !memchr(stores, header[1], sizeof stores);
    struct rig_connection connection = fuzz_send_store(rig, mode, &store, may_close_early);
    const uint8_t *reply = (const uint8_t *)connection.replies.bytes;
    if (connection.replies.length)
        RIG_REQUIRE(reply[1] == header[1] && !memcmp(reply + 12, opaque, sizeof opaque) &&
                    connection.replies.length == sizeof header + reply[11]);
    if (connection.next != JOB_CLOSE) {
        connection.replies.length = 0;
        rig_send(rig, &connection, noop, sizeof noop);
        RIG_REQUIRE(connection.replies.length == sizeof noop &&
                    (uint8_t)connection.replies.bytes[1] == noop[1]);
    }
    rig_disconnect(&connection);
}
