/* A run repeats three stages: it parses up to LOOKAHEAD_OPS requests, from as many jobs as it
 * takes, has the cache prefetch all their items, and executes them in order.
 *
 * The parser is therefore ahead, and records each job's outcome as if all that it has parsed will
 * be executed. If a job's replies grow too long, rewind_job() corrects that.
 *
 * Overlapping the stages measured slower: loads that miss the TLB overlap only in a burst. */
#include "command/executor.h"

#include <assert.h>
#include <stdlib.h>

#include "base/log.h"
#include "command/admin_call.h"
#include "command/control.h"
#include "command/disk_waits.h"
#include "command/forecasting.h"
#include "command/mutation.h"
#include "command/retrieval.h"
#include "command/sampling.h"
#include "observe/stats.h"
#include "observe/watch.h"

enum {
    LOOKAHEAD_OPS = CACHE_BATCH_MAX,
    /* A job yields after so many requests, even if its replies are short or none. A request that
     * may cost far more than its length suggests counts as HEAVY_WORK of them. */
    JOB_WORK_MAX = 1024,
    HEAVY_WORK = 16,
};

_Static_assert((int)REQUEST_KEY_MAX == CACHE_KEY_MAX, "the cache takes any key that is parsed");

/* How far a run has been parsed. */
struct cursor {
    struct job *job;
    struct job *end;
    bool begun; /* the members below are set for `job` */
    struct input input;
    int work_left;
    unsigned requests_left;
};

struct executor {
    struct execution execution;
    struct cursor cursor;
    const struct job *rewound; /* its remaining operations in the lookahead are skipped */
    bool logging;
    struct disk_waits disk;
    struct cache_key keys[LOOKAHEAD_OPS];
    struct operation lookahead[LOOKAHEAD_OPS];
};

struct executor *executor_create(const struct executor_config *config,
                                 struct cache_session *session)
{
    assert(config->settings && config->clock && config->cache && config->watch && config->admin);
    struct executor *executor = calloc(1, sizeof *executor);
    if (!executor)
        return NULL;
    executor->execution.config = *config;
    executor->execution.session = session;
    executor->execution.cas_mask = config->settings->cas_disabled ? 0 : UINT64_MAX;
    executor->execution.prefixes = stats_prefixes(config->admin->stats);
    struct forecast *forecast = stats_forecaster(config->admin->stats);
    executor->execution.forecast = forecast ? forecast_ring(forecast) : NULL;
    if (sampling_init(&executor->execution, stats_hot_keys(config->admin->stats)) &&
        (!config->settings->cache.disk.path_count ||
         (executor->disk.port = cache_port_create(session))))
        return executor;
    executor_destroy(executor);
    return NULL;
}

void executor_destroy(struct executor *executor)
{
    if (executor && executor->execution.sampling.sampler)
        hot_sampler_release(executor->execution.sampling.sampler);
    if (executor && executor->disk.port)
        cache_port_destroy(executor->disk.port);
    free(executor);
}

struct cache_port *executor_port(const struct executor *executor)
{
    return executor->disk.port;
}

void executor_collect_stats(const struct executor *executor, struct sample *sample)
{
    sample_add_thread(sample, &executor->execution.counters);
}

static void cursor_begin_job(struct cursor *cursor, unsigned requests_per_event)
{
    const struct job *job = cursor->job;
    const char *bytes = job->input_length ? job->input : "";
    cursor->input = (struct input){bytes, bytes, bytes + job->input_length, 0};
    job->client->parser.apart = unlikely(job->upload) ? job->upload->received : 0;
    cursor->work_left = JOB_WORK_MAX;
    cursor->requests_left = requests_per_event ? requests_per_event : JOB_WORK_MAX;
    cursor->begun = true;
}

static void cursor_next_job(struct cursor *cursor)
{
    cursor->job->client->parser.give_up = false;
    cursor->job++;
    cursor->begun = false;
}

/* Records the job's outcome. Parsing has stopped either for lack of input, or because the job has
 * to yield. */
static void cursor_finish_job(struct cursor *cursor, bool needs_input)
{
    struct job *job = cursor->job;
    const struct input *input = &cursor->input;
    job->consumed = (size_t)(input->at - input->begin);
    job->wanted = input->wanted;
    job->next = needs_input || input->at == input->end ? JOB_READ : JOB_RESUME;
    cursor_next_job(cursor);
}

/* An append, a prepend or arithmetic may copy a large value, and a flush is costly too. */
static bool is_heavy(const struct request *request)
{
    if (request->command == COMMAND_STORE)
        return request->mode == STORE_APPEND || request->mode == STORE_PREPEND;
    return request->command == COMMAND_ARITHMETIC || request->command == COMMAND_FLUSH;
}

/* Fills the lookahead, unless the input ends first. Returns the end of the operations. */
static ALWAYS_INLINE const struct operation *parse_ahead(struct executor *executor,
                                                         size_t *key_count)
{
    struct cursor *cursor = &executor->cursor;
    struct operation *op = executor->lookahead, *full = op + LOOKAHEAD_OPS;
    struct cache_key *key = executor->keys;
    while (op < full && cursor->job < cursor->end) {
        struct job *job = cursor->job;
        struct parser *parser = &job->client->parser;
        if (!cursor->begun)
            cursor_begin_job(cursor, executor->execution.config.settings->requests_per_event);
        bool allowed = !job->client->stream;
        while (allowed && op < full) {
            struct request *request = &op->request;
            if (!parser_next(parser, &cursor->input, request))
                break;
            op->job = job;
            op->key = key;
            op++;
            cursor->requests_left -= !(request->options & OPTION_LIST_OPEN);
            cursor->work_left -= is_heavy(request) ? HEAVY_WORK : 1;
            allowed = cursor->work_left > 0 && cursor->requests_left;
            if (likely(request_has_key(request))) {
                key->bytes = request->key;
                key->length = request->key_length;
                key->writes = request->command != COMMAND_GET;
                key++;
            } else if (request_is_barrier(request)) {
                allowed = false;
            }
        }
        if (!allowed || op < full)
            cursor_finish_job(cursor, allowed);
    }
    *key_count = (size_t)(key - executor->keys);
    return op;
}

static void begin_job(struct execution *execution)
{
    struct job *job = execution->job;
    job->reply_begin = execution->output->bytes.length;
    job->pinned_begin = execution->output->pinned_count;
    execution->yield_at = job->reply_begin + JOB_COPIED_BYTES;
    sampling_lower_yield(execution);
    job->reply_lost = false;
    execution->pinned_bytes = 0;
    execution->continues_stream = job->client->stream;
}

static void end_job(struct execution *execution)
{
    struct job *job = execution->job;
    struct output *output = execution->output;
    if (unlikely(execution->continues_stream)) {
        size_t before = output->bytes.length;
        control_continue_stream(execution);
        execution->sampling.byte_at +=
            (int64_t)(output->bytes.length - before); /* no key's bytes */
    }
    if (unlikely(output->bytes.failed)) {
        while (output->pinned_count > job->pinned_begin)
            cache_unpin(execution->session, &output->pinned[--output->pinned_count].pin);
        output->bytes.length = job->reply_begin;
        output->bytes.failed = false;
        job->next = JOB_CLOSE;
        job->reply_lost = true;
    }
    if (unlikely(job->next == JOB_RESUME) && !job->client->stream)
        thread_stats_add(&execution->counters, STAT_CONN_YIELDS, 1);
    assert(job->consumed <= job->input_length);
    job->reply_end = output->bytes.length;
    job->pinned_end = output->pinned_count;
}

/* Ends the running job and begins `job`. Any jobs between them have no operations, and the parser
 * is already past them. */
static void advance_to_job(struct execution *execution, const struct job *job)
{
    while (execution->job < job) {
        end_job(execution);
        execution->job++;
        begin_job(execution);
    }
}

/* Makes a job yield before this operation. It and all later ones become unconsumed input again, and
 * are parsed anew in a later run. */
static void rewind_job(struct executor *executor, const struct operation *op)
{
    struct job *job = op->job;
    if (request_has_key(&op->request))
        executor->keys[op->key - executor->keys].length = 0; /* so that it is not sampled */
    if (executor->rewound == job)
        return;
    executor->rewound = job;
    if (executor->cursor.job == job)
        cursor_next_job(&executor->cursor);
    parser_rewind(&job->client->parser, &op->request);
    job->consumed = (size_t)(op->request.start - job->input);
    job->wanted = 0;
    job->next = JOB_RESUME;
}

/* The output has reached `yield_at`, which may only mean that a byte is to be sampled. */
static __attribute__((noinline)) bool must_yield(struct executor *executor,
                                                 const struct operation *op)
{
    struct execution *execution = &executor->execution;
    if (op > executor->lookahead)
        sampling_check_bytes(execution, op - 1);
    size_t limit = execution->job->reply_begin + JOB_COPIED_BYTES;
    if (!execution->yield_at || execution->output->bytes.length >= limit)
        return true;
    execution->yield_at = limit;
    sampling_lower_yield(execution);
    return false;
}

static unsigned find_watched(const struct execution *execution)
{
    return watch_kinds(execution->config.watch) |
           (prefixes_enabled(execution->prefixes) ? WATCHED_PREFIXES : 0);
}

/* Such a command may change its job's outcome, for example to JOB_CLOSE. The parser cannot
 * overwrite that afterwards, because it finishes a job as soon as it meets a barrier. */
static void execute_keyless(struct executor *executor, const struct operation *op)
{
    control_execute(&executor->execution, &op->request);
    executor->logging = log_enabled(LOG_COMMANDS);
    executor->execution.watched = find_watched(&executor->execution);
}

static ALWAYS_INLINE void execute_store(struct execution *execution, const struct operation *op)
{
    mutation_store(execution, op);
    sampling_add_value(execution, op);
}

static ALWAYS_INLINE void execute_op(struct executor *executor, const struct operation *op)
{
    struct execution *execution = &executor->execution;
    if (op->job != execution->job)
        advance_to_job(execution, op->job);
    if (unlikely(execution->output->bytes.length >= execution->yield_at) &&
        must_yield(executor, op)) {
        rewind_job(executor, op);
        return;
    }
    if (unlikely(executor->logging))
        control_log_request(execution, &op->request);

    enum command command = op->request.command;
    if (likely(command == COMMAND_GET))
        retrieval_get(execution, op);
    else if (likely(command == COMMAND_STORE))
        execute_store(execution, op);
    else if (command == COMMAND_DELETE)
        mutation_delete(execution, op);
    else if (command == COMMAND_ARITHMETIC)
        mutation_arithmetic(execution, op);
    else if (command == COMMAND_INSPECT)
        retrieval_inspect(execution, op);
    else
        execute_keyless(executor, op);
}

/* The only caller of execute_op(), so that the commands are inlined into one loop. */
static __attribute__((noinline)) void
execute_ops(struct executor *executor, const struct operation *op, const struct operation *end)
{
    for (; op < end; op++)
        execute_op(executor, op);
}

/* As execute_op(), with a disk tier. An operation that has to wait is rewound, and the rest of its
 * job with it. */
static __attribute__((noinline)) void execute_op_with_disk(struct executor *executor,
                                                           const struct operation *op)
{
    struct execution *execution = &executor->execution;
    advance_to_job(execution, op->job);
    if (execution->output->bytes.length >= execution->yield_at && must_yield(executor, op)) {
        rewind_job(executor, op);
        return;
    }
    if (disk_waits_begin_op(&executor->disk, execution, op)) {
        execute_ops(executor, op, op + 1);
        if (disk_waits_end_op(&executor->disk, execution, op))
            return;
    }
    execution->yield_at = 0;
    rewind_job(executor, op);
    disk_waits_park(&executor->disk, execution, op);
}

void executor_run(struct executor *executor, struct job *jobs, size_t count, struct output *output)
{
    assert(count <= JOBS_MAX && !output->pinned_count);
    if (!count)
        return;
    struct execution *execution = &executor->execution;
    cache_tick(execution->config.cache);
    execution->watched = find_watched(execution);
    if (unlikely(execution->sampling.second != cache_now(execution->config.cache)))
        sampling_tick(execution);
    execution->sampling.byte_at += (int64_t)output->bytes.length;
    forecasting_refresh(execution);
    execution->output = output;
    execution->job = jobs;
    begin_job(execution);
    executor->logging = log_enabled(LOG_COMMANDS);
    executor->rewound = NULL;
    executor->cursor.job = jobs;
    executor->cursor.end = jobs + count;

    while (executor->cursor.job < executor->cursor.end) {
        size_t key_count;
        const struct operation *end = parse_ahead(executor, &key_count);
        cache_prepare(execution->session, executor->keys, key_count);
        if (likely(!executor->disk.port))
            execute_ops(executor, executor->lookahead, end);
        else
            for (const struct operation *op = executor->lookahead; op < end; op++)
                execute_op_with_disk(executor, op);
        if (likely(end > executor->lookahead))
            sampling_check_bytes(execution, end - 1);
        sampling_count_requests(&execution->sampling, executor->keys, key_count);
    }
    advance_to_job(execution, &jobs[count - 1]);
    end_job(execution);
    execution->sampling.byte_at -= (int64_t)output->bytes.length;
    if (unlikely(executor->disk.port))
        disk_waits_end_run(&executor->disk, execution, jobs, count);
}
