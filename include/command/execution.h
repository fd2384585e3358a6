/* What the code of a command works with: the parts that it may use, the job that is running, and
 * the output that its reply goes to. */
#pragma once

#include "command/job.h"
#include "observe/hot_keys.h"
#include "observe/prefixes.h"
#include "observe/sample.h"
#include "protocol/reply.h"

/* The parts that commands use. They must outlive the executor. */
struct executor_config {
    const struct settings *settings;
    const struct clock *clock;
    struct cache *cache;
    struct credentials *credentials; /* NULL: no authentication */
    struct watch *watch;
    const struct admin *admin;
};

/* A request that has been parsed and waits to be executed. */
struct operation {
    struct job *job;
    const struct cache_key *key; /* if the request has one */
    struct request request;
};

/* See command/sampling.h. */
struct sampling {
    struct hot_sampler *sampler;
    int64_t request_gap;
    int64_t
        byte_at; /* the offset in the output of the next byte to sample; between runs, the gap */
    cache_time second;
};

enum {
    WATCHED_PREFIXES = 1 << 30 /* beside the bits of enum watch_kind: `stats detail` is on */
};

struct execution {
    struct executor_config config;
    struct cache_session *session;
    uint64_t cas_mask; /* 0 with -C, which makes every CAS number read as 0 */
    unsigned watched;  /* the kinds of events to log: enum watch_kind */
    struct prefixes *prefixes;
    struct sampling sampling;
    struct forecast_ring *forecast; /* NULL if there is none; */
    uint64_t forecast_bound;        /* this is then 0. See command/forecasting.h. */

    struct output *output;
    struct job *job;       /* the one that is running */
    size_t yield_at;       /* it may yield once the output is this long; 0 makes it yield at once */
    size_t pinned_bytes;   /* of the values that it has pinned */
    bool pending;          /* the command has done nothing, as it got CACHE_PENDING */
    bool continues_stream; /* it only adds to a long reply, and has no operations */

    struct thread_stats counters;
};

/* Returns room at the end of the output for a reply with so long a value. If memory runs out, it
 * returns NULL and makes the job yield. */
static ALWAYS_INLINE char *execution_reserve(struct execution *execution, size_t value_length)
{
    char *out = buffer_reserve(&execution->output->bytes, REPLY_ROOM + value_length);
    if (unlikely(!out))
        execution->yield_at = 0;
    return out;
}

/* Adds the reply that was written into the reserved room, up to `end`, to the output. */
static ALWAYS_INLINE void execution_commit(struct execution *execution, const char *end)
{
    execution->output->bytes.length = (size_t)(end - execution->output->bytes.bytes);
}

static inline void execution_reply(struct execution *execution, const struct request *request,
                                   const struct result *result)
{
    char *out = execution_reserve(execution, 0);
    if (likely(out))
        execution_commit(execution, reply_format(out, request, result));
}

static inline void execution_answer(struct execution *execution, const struct request *request,
                                    enum status status)
{
    execution_reply(execution, request, &(struct result){.status = status});
}

/* The flag E. Under -C it is ignored, or an item could have the number 0, which must match none. */
static inline struct cache_new_cas execution_new_cas(const struct execution *execution,
                                                     const struct request *request)
{
    if (!(request->options & OPTION_NEW_CAS) || !execution->cas_mask)
        return (struct cache_new_cas){0};
    return (struct cache_new_cas){true, request->new_cas};
}

/* The marks of an item that this request creates. */
static inline uint8_t execution_key_marks(const struct request *request)
{
    return request->options & OPTION_BASE64 ? CACHE_MARK_BINARY_KEY : 0;
}

static inline void execution_count_prefix(const struct execution *execution,
                                          const struct operation *op, enum prefix_event event)
{
    if (unlikely(execution->watched & WATCHED_PREFIXES))
        prefixes_count(execution->prefixes, op->key, event);
}

/* Looks an item up without counting that as a use, a hit or a miss. */
bool execution_peek(struct execution *execution, const struct cache_key *key,
                    struct cache_item *item);
