/* A run is a pipeline over a ring of steps, across all of its exchanges:
 *
 *     executed <= prefetched <= parsed
 *
 * Parsing a request starts to load its bucket; some steps later its item is prefetched; some steps
 * later again it runs, and finds both in the processor's cache. The parser therefore runs ahead,
 * and settles each exchange as if all that it parsed will be executed. If a turn's replies grow too
 * long, the executing side takes the rest back. */
#include <stdlib.h>

#include "base/log.h"
#include "server/admin.h"
#include "server/turn.h"
#include "server/watch.h"

enum {
    STRIDE = 16, /* steps that each stage takes in one go */
    RING_STEPS = 64,
    TURN_STEPS = 1024, /* bounds a turn whose replies are short or none */
};

_Static_assert(3 * STRIDE <= RING_STEPS, "the ring holds a stride for each stage");
_Static_assert((int)PARSER_RETRIEVAL_MAX == EXECUTOR_LINE_MAX, "one limit");
_Static_assert((int)REQUEST_KEY_MAX == CACHE_KEY_MAX, "one limit");

/* The parsing side of a run. */
struct reader {
    struct exchange *exchange;
    struct exchange *end;
    bool begun; /* with this exchange; the rest is set then */
    struct input input;
    unsigned steps_left;
    unsigned requests_left;
};

struct executor {
    struct turn turn;
    struct reader reader;
    const struct exchange *taken_back; /* its steps in the ring are void */
    bool logging;
    struct step ring[RING_STEPS];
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
    reader->steps_left = exchange->dialogue->stream ? 0 : TURN_STEPS;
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

/* Fills the ring from `parsed` up to `limit`, or to the end of the input. Returns how far. */
static size_t parse_steps(struct executor *executor, size_t parsed, size_t limit)
{
    struct reader *reader = &executor->reader;
    const struct cache_session *session = executor->turn.session;
    while (parsed < limit && reader->exchange < reader->end) {
        struct exchange *exchange = reader->exchange;
        struct parser *parser = &exchange->dialogue->parser;
        if (!reader->begun)
            reader_begin(reader, executor->turn.server->settings->requests_per_turn);
        for (; parsed < limit; parsed++) {
            struct step *step = &executor->ring[parsed % RING_STEPS];
            struct request *request = &step->request;
            bool allowed = reader->steps_left && reader->requests_left;
            if (!allowed || !parser_next(parser, &reader->input, request)) {
                reader_settle(reader, allowed);
                break;
            }
            step->exchange = exchange;
            reader->steps_left--;
            reader->requests_left -= !(request->options & OPTION_LIST_OPEN);
            if (likely(request_has_key(request)))
                cache_key_init(session, &step->key, request->key, request->key_length);
            else if (request_is_barrier(request))
                reader->steps_left = 0;
        }
    }
    return parsed;
}

static void turn_begin(struct turn *turn)
{
    struct exchange *exchange = turn->exchange;
    exchange->reply_begin = turn->output->bytes.length;
    exchange->splice_begin = turn->output->splice_count;
    turn->pause_at = exchange->reply_begin + EXECUTOR_REPLY_BYTES;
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

/* A barrier may change its exchange's outcome: the reader, a stride ahead, has settled that. */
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

    size_t parsed = 0, prefetched = 0, executed = 0;
    do {
        size_t to_prefetch = parsed, to_execute = prefetched;
        parsed = parse_steps(executor, parsed, parsed + STRIDE);
        for (; prefetched < to_prefetch; prefetched++) {
            const struct step *step = &executor->ring[prefetched % RING_STEPS];
            if (likely(request_has_key(&step->request)))
                cache_prefetch(turn->session, &step->key);
        }
        for (; executed < to_execute; executed++)
            execute_step(executor, &executor->ring[executed % RING_STEPS]);
    } while (executed < parsed || executor->reader.exchange < executor->reader.end);

    turn_pass_to(turn, &exchanges[count - 1]);
    turn_end(turn);
}
