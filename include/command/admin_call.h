/* What the code of an admin command works with: the parts that it may use, its line, and its reply.
 */
#pragma once

#include "base/buffer.h"
#include "config/settings.h"
#include "protocol/line.h"

/* The parts that admin commands use. All workers share it, and none changes it. */
struct admin {
    const struct settings *settings;
    struct clock *clock;
    struct cache *cache;
    struct stats_registry *stats;
    struct watch *watch;

    /* What only the daemon can do. Any worker may call these, with `context`. */
    bool (*refresh_certs)(void *context, struct buffer *error); /* NULL: there is no TLS */
    void (*shut_down)(void *context); /* needed only if settings->shutdown_enabled */
    void *context;
};

enum admin_next {
    ADMIN_UNKNOWN, /* there is no such command, and nothing was written */
    ADMIN_DONE,
    ADMIN_MORE, /* advance the stream once this part of the reply is sent */
    ADMIN_WAIT, /* advance it in a few milliseconds, and discard the client's input meanwhile */
    ADMIN_CLOSE,
};

/* A reply that is too long to make at once, or has no end. Each kind embeds this as its first
 * member. The client's owner destroys it when the reply ends or the client goes. */
struct admin_stream {
    /* Appends a bounded part of the reply. */
    enum admin_next (*advance)(struct admin_stream *stream, struct cache_session *session,
                               struct buffer *reply);
    void (*destroy)(struct admin_stream *stream);
};

enum {
    ADMIN_WORDS_MAX = 12 /* further words are ignored */
};

struct admin_call {
    const struct admin *admin;
    struct word words[ADMIN_WORDS_MAX]; /* those from `count` on are empty */
    size_t count;
    struct buffer *reply;
    struct admin_stream *stream; /* set by a command that returns ADMIN_MORE or ADMIN_WAIT */
};

/* Appends a line to the reply, and returns ADMIN_DONE. */
enum admin_next admin_answer(struct admin_call *call, const char *line);

/* Unlike word_is(), this ignores case. */
bool admin_word_is(struct word word, const char *text);
/* Unlike word_to_u64(), this takes nothing but digits. */
bool admin_word_to_number(struct word word, uint64_t *value);
