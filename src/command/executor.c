/* A run works through its exchanges a window of steps at a time: it parses them, has the cache load
 * their items together, and executes them in order. The parser therefore runs ahead, and settles
 * each exchange as if all that it parsed will be executed. If a turn's replies grow too long, the
 * executing side takes the rest back.
 *
 * Overlapping the three stages measured slower: loads that miss the TLB overlap only in a burst. */
#include <stdlib.h>

#include "base/log.h"
#include "command/admin.h"
#include "command/turn.h"
#include "observe/watch.h"

enum {
    WINDOW_STEPS = CACHE_BATCH_MAX,
    TURN_STEPS = 1024, /* bounds a turn whose replies are short or none */
    HEAVY_STEPS = 16,  /* what a request counts for whose work may far exceed its bytes */
};

_Static_assert((int)PARSER_RETRIEVAL_MAX == EXECUTOR_LINE_MAX, "one limit");
_Static_assert((int)REQUEST_KEY_MAX == CACHE_KEY_MAX, "one limit");

/* The parsing side of a run. */
struct reader {
    struct exchange *exchange;
    struct exchange *end;
    bool begun; /* with this exchange; the rest is set then */
    struct input input;
    int steps_left;
    unsigned requests_left;
};

struct executor {
    struct turn turn;
    struct reader reader;
    const struct exchange *taken_back; /* its steps in the window are void */
    bool logging;
    struct cache_key keys[WINDOW_STEPS];
    struct step window[WINDOW_STEPS];
};

struct executor *executor_create(struct server *server, struct cache_session *session)
{
    struct executor *executor = calloc(1, sizeof *executor);
    if (executor) {
        executor->turn.server = server;
        executor->turn.session = session;
        executor->turn.cas_mask = server->settings->cas_disabled ? 0 : UINT64_MAX;
    }
    return executor;
}

void executor_destroy(struct executor *executor)
{
    free(executor);
}

uint64_t executor_counter(const struct executor *executor, enum executor_counter counter)
{
    return load_relaxed(&executor->turn.counters[counter]);
}

struct dialogue *dialogue_create(const struct server *server, int id)
{
    static const uint8_t states[] = {
        [PROTOCOL_AUTO] = PARSER_DETECT,
        [PROTOCOL_TEXT] = PARSER_TEXT,
        [PROTOCOL_BINARY] = PARSER_BINARY,
    };
    struct dialogue *dialogue = calloc(1, sizeof *dialogue);
    if (dialogue) {
        dialogue->parser.state = states[server->settings->protocol];
        dialogue->parser.max_value = server->settings->cache.max_value;
        dialogue->parser.locked = server->credentials;
        dialogue->id = id;
    }
    return dialogue;
}

void dialogue_destroy(struct dialogue *dialogue)
{
    if (dialogue && dialogue->stream)
        admin_stream_destroy(dialogue->stream);
    free(dialogue);
}

void dialogue_refuse_unfinished(struct dialogue *dialogue)
{
    dialogue->parser.give_up = true;
}

bool dialogue_awaits_authentication(const struct dialogue *dialogue)
{
    return dialogue->parser.locked;
}

static void reader_begin(struct reader *reader, unsigned requests_per_turn)
{
    const struct exchange *exchange = reader->exchange;
    const char *bytes = exchange->input_length ? exchange->input : "";
    reader->input = (struct input){bytes, bytes, bytes + exchange->input_length, 0};
    reader->steps_left = TURN_STEPS;
    reader->requests_left = requests_per_turn ? requests_per_turn : TURN_STEPS;
    reader->begun = true;
}

static void reader_leave(struct reader *reader)
{
    reader->exchange->dialogue->parser.give_up = false;
    reader->exchange++;
    reader->begun = false;
}

/* `starved`: the parser needs more input. Otherwise the exchange has had its share. */
static void reader_settle(struct reader *reader, bool starved)
{
    struct exchange *exchange = reader->exchange;
    const struct input *input = &reader->input;
    exchange->consumed = (size_t)(input->at - input->begin);
    exchange->wanted = input->wanted;
    exchange->next = starved || input->at == input->end ? EXCHANGE_READ : EXCHANGE_RESUME;
    reader_leave(reader);
}

/* All of these but flush may copy a large value. */
static bool is_heavy(const struct request *request)
{
    if (request->command == COMMAND_STORE)
        return request->mode == STORE_APPEND || request->mode == STORE_PREPEND;
    return request->command == COMMAND_ARITHMETIC || request->command == COMMAND_FLUSH;
}

/* Fills the window, unless the input ends first. Returns the end of its steps. */
static const struct step *parse_window(struct executor *executor, size_t *key_count)
{
    struct reader *reader = &executor->reader;
    struct step *step = executor->window, *full = step + WINDOW_STEPS;
    struct cache_key *key = executor->keys;
    while (step < full && reader->exchange < reader->end) {
        struct exchange *exchange = reader->exchange;
        struct parser *parser = &exchange->dialogue->parser;
        if (!reader->begun)
            reader_begin(reader, executor->turn.server->settings->requests_per_turn);
        bool allowed = !exchange->dialogue->stream;
        while (allowed && step < full) {
            struct request *request = &step->request;
            if (!parser_next(parser, &reader->input, request))
                break;
            step->exchange = exchange;
            step->key = key;
            step++;
            reader->requests_left -= !(request->options & OPTION_LIST_OPEN);
            reader->steps_left -= is_heavy(request) ? HEAVY_STEPS : 1;
            allowed = reader->steps_left > 0 && reader->requests_left;
            if (likely(request_has_key(request))) {
                key->bytes = request->key;
                key->length = request->key_length;
                key->writes = request->command != COMMAND_GET;
                key++;
            } else if (request_is_barrier(request)) {
                allowed = false;
            }
        }
        if (!allowed || step < full)
            reader_settle(reader, allowed);
    }
    *key_count = (size_t)(key - executor->keys);
    return step;
}

static void turn_begin(struct turn *turn)
{
    struct exchange *exchange = turn->exchange;
    exchange->reply_begin = turn->output->bytes.length;
    exchange->splice_begin = turn->output->splice_count;
    turn->pause_at = exchange->reply_begin + EXECUTOR_REPLY_BYTES;
    exchange->reply_lost = false;
    turn->pinned_bytes = 0;
    turn->continues_stream = exchange->dialogue->stream;
}

static void turn_end(struct turn *turn)
{
    struct exchange *exchange = turn->exchange;
    struct output *output = turn->output;
    if (unlikely(turn->continues_stream))
        execute_stream(turn);
    if (unlikely(output->bytes.failed)) {
        while (output->splice_count > exchange->splice_begin)
            cache_unpin(turn->session, &output->splices[--output->splice_count].pin);
        output->bytes.length = exchange->reply_begin;
        output->bytes.failed = false;
        exchange->next = EXCHANGE_CLOSE;
        exchange->reply_lost = true;
    }
    if (unlikely(exchange->next == EXCHANGE_RESUME) && !exchange->dialogue->stream)
        add_relaxed(&turn->counters[EXECUTOR_CONN_YIELDS], 1);
    exchange->reply_end = output->bytes.length;
    exchange->splice_end = output->splice_count;
}

/* The exchanges on the way have no steps. The reader has left them all. */
static void turn_pass_to(struct turn *turn, const struct exchange *exchange)
{
    while (turn->exchange < exchange) {
        turn_end(turn);
        turn->exchange++;
        turn_begin(turn);
    }
}

/* Gives a step, and all behind it in its exchange, back to the input. */
static void take_back(struct executor *executor, const struct step *step)
{
    struct exchange *exchange = step->exchange;
    if (executor->taken_back == exchange)
        return;
    executor->taken_back = exchange;
    if (executor->reader.exchange == exchange)
        reader_leave(&executor->reader);
    parser_rewind(&exchange->dialogue->parser, &step->request);
    exchange->consumed = (size_t)(step->request.start - exchange->input);
    exchange->wanted = 0;
    exchange->next = EXCHANGE_RESUME;
}

/* A barrier may change its exchange's outcome: the reader has settled that already. */
static void execute_keyless(struct executor *executor, const struct step *step)
{
    execute_control(&executor->turn, &step->request);
    executor->logging = log_enabled(LOG_COMMANDS);
}

static ALWAYS_INLINE void execute_step(struct executor *executor, const struct step *step)
{
    struct turn *turn = &executor->turn;
    if (step->exchange != turn->exchange)
        turn_pass_to(turn, step->exchange);
    if (unlikely(turn->output->bytes.length >= turn->pause_at)) {
        take_back(executor, step);
        return;
    }
    if (unlikely(executor->logging))
        execute_log(turn, &step->request);

    enum command command = step->request.command;
    if (likely(command == COMMAND_GET))
        execute_get(turn, step);
    else if (likely(command == COMMAND_STORE))
        execute_store(turn, step);
    else if (command == COMMAND_DELETE)
        execute_delete(turn, step);
    else if (command == COMMAND_ARITHMETIC)
        execute_arithmetic(turn, step);
    else if (command == COMMAND_INSPECT)
        execute_inspect(turn, step);
    else
        execute_keyless(executor, step);
}

void executor_run(struct executor *executor, struct exchange *exchanges, size_t count,
                  struct output *output)
{
    if (!count)
        return;
    struct turn *turn = &executor->turn;
    cache_tick(turn->server->cache);
    turn->watched = watch_kinds(turn->server->watch);
    turn->output = output;
    turn->exchange = exchanges;
    turn_begin(turn);
    executor->logging = log_enabled(LOG_COMMANDS);
    executor->taken_back = NULL;
    executor->reader.exchange = exchanges;
    executor->reader.end = exchanges + count;

    while (executor->reader.exchange < executor->reader.end) {
        size_t key_count;
        const struct step *end = parse_window(executor, &key_count);
        cache_prepare(turn->session, executor->keys, key_count);
        for (const struct step *step = executor->window; step < end; step++)
            execute_step(executor, step);
    }
    turn_pass_to(turn, &exchanges[count - 1]);
    turn_end(turn);
}
