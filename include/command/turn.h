/* What the parts of the executor share. Private to src/server/execute. */
#pragma once

#include "command/executor.h"
#include "protocol/parser.h"
#include "protocol/reply.h"

struct dialogue {
    struct parser parser;
    struct admin_stream *stream; /* a long reply under way */
    int id;
};

/* A request on its way from the parser to the cache. */
struct step {
    struct exchange *exchange;
    const struct cache_key *key; /* if the request has one */
    struct request request;
};

/* The executing side of a run: one exchange at a time has its turn. */
struct turn {
    struct server *server;
    struct cache_session *session;
    uint64_t cas_mask; /* 0 with -C */
    unsigned watched;  /* enum watch_kind */

    struct output *output;
    struct exchange *exchange;
    size_t pause_at; /* the turn is over once the output is this long */
    size_t pinned_bytes;
    bool continues_stream; /* the dialogue had one when the turn began, and so has no steps */

    _Atomic uint64_t counters[EXECUTOR_COUNTERS];
};

/* Returns room for a reply with so long a value. If there is none, ends the turn. */
static ALWAYS_INLINE char *turn_reserve(struct turn *turn, size_t value_length)
{
    char *out = buffer_reserve(&turn->output->bytes, REPLY_ROOM + value_length);
    if (unlikely(!out))
        turn->pause_at = 0;
    return out;
}

static ALWAYS_INLINE void turn_commit(struct turn *turn, const char *end)
{
    turn->output->bytes.length = (size_t)(end - turn->output->bytes.bytes);
}

static inline void turn_reply(struct turn *turn, const struct request *request,
                              const struct result *result)
{
    char *out = turn_reserve(turn, 0);
    if (likely(out))
        turn_commit(turn, reply_format(out, request, result));
}

static inline void turn_answer(struct turn *turn, const struct request *request, enum status status)
{
    turn_reply(turn, request, &(struct result){.status = status});
}

static inline enum status status_of(enum cache_result result)
{
    static const uint8_t statuses[] = {
        [CACHE_OK] = STATUS_OK,
        [CACHE_NOT_FOUND] = STATUS_NOT_FOUND,
        [CACHE_EXISTS] = STATUS_EXISTS,
        [CACHE_NOT_STORED] = STATUS_NOT_STORED,
        [CACHE_NOT_NUMBER] = STATUS_NOT_NUMBER,
        [CACHE_TOO_LARGE] = STATUS_TOO_LARGE,
        [CACHE_NO_MEMORY] = STATUS_NO_MEMORY,
    };
    return statuses[result];
}

/* expiry.c: from a client's exptime to the cache's time, and from that to the seconds left. */
cache_time expiry_from_exptime(const struct turn *turn, int64_t exptime);
int64_t expiry_to_ttl(const struct turn *turn, cache_time expires);

/* What a request with OPTION_NEEDS_PAST finds. It is a look of its own, so with another client at
 * the same key, the TTL reported, or the choice between those of T and N, may be a moment old. */
struct past {
    bool missing;
    cache_time expires;
};

/* read.c */
void execute_get(struct turn *turn, const struct step *step);
void execute_inspect(struct turn *turn, const struct step *step);
/* Reads what is known of an item, and leaves no trace. */
bool execute_peek(struct turn *turn, const struct cache_key *key, struct cache_item *item);

/* expiry.c: the TTL that a meta command reports of an item that it leaves to expire then. */
struct past expiry_look_back(struct turn *turn, const struct step *step);
int64_t expiry_shown(const struct turn *turn, const struct request *request, struct past past,
                     cache_time expires);

/* write.c */
void execute_store(struct turn *turn, const struct step *step);
void execute_delete(struct turn *turn, const struct step *step);
void execute_arithmetic(struct turn *turn, const struct step *step);

/* control.c: the commands without a key, the next part of a long reply, and -vv. */
void execute_control(struct turn *turn, const struct request *request);
void execute_stream(struct turn *turn);
void execute_log(const struct turn *turn, const struct request *request);
