/* The classic text commands. Where a line is wrong in two ways, memcached's order of checks decides
 * between ERROR, CLIENT_ERROR and silence. */
#include "protocol/text.h"

#include "protocol/keys.h"
#include "protocol/line.h"
#include "protocol/meta.h"
#include "protocol/refusal.h"

struct text_command {
    char name[10];
    uint8_t length;
    uint8_t least; /* how many words it needs, with its name; any further ones are ignored */
    uint8_t command;
    uint8_t mode;
    uint32_t options;
    bool (*parse)(struct parser *parser, struct input *input, const struct line *line,
                  struct request *request);
};

static void take_noreply(const struct line *line, struct request *request)
{
    struct word last = line->words[line->count - 1];
    if (unlikely(line->count == LINE_WORDS_MAX)) {
        struct word beyond;
        line_last_words(line, &beyond, 1);
        last = beyond;
    }
    if (word_is(last, "noreply"))
        request->options |= OPTION_QUIET;
}

static bool take_key(const struct line *line, struct request *request)
{
    request->key = line->words[1].bytes;
    request->key_length = (uint8_t)line->words[1].length;
    return line->words[1].length <= REQUEST_KEY_MAX;
}

static bool parse_retrieval(struct parser *parser, struct input *input, const struct line *line,
                            struct request *request)
{
    bool touch = request->options & OPTION_TOUCH;
    request->exptime = 0;
    if (touch && !word_to_exptime(line->words[1], &request->exptime)) {
        if (!line->next)
            parser->state = PARSER_SKIP_LINE;
        return request_answer(request, STATUS_BAD_EXPTIME);
    }
    struct word before = line->words[touch];
    return keys_begin(parser, input, before.bytes + before.length, request);
}

static bool parse_store(struct parser *parser, struct input *input, const struct line *line,
                        struct request *request)
{
    const struct word *words = line->words;
    take_noreply(line, request);
    if (line->count < 5 || !take_key(line, request) || !word_to_u32(words[2], &request->flags) ||
        !word_to_exptime(words[3], &request->exptime) ||
        !word_to_length(words[4], &request->value_length) ||
        (request->options & OPTION_COMPARE &&
         (line->count < 6 || !word_to_u64(words[5], &request->cas))))
        return refusal_of_store(parser, line, request, STATUS_BAD_FORMAT);
    if (!line_take_value(parser, input, request))
        return false;
    return likely(request->command != COMMAND_ANSWER) || refusal_of_bad_data(parser, line, request);
}

/* The commands that take one line and at most one argument beside the key. */
static enum status take_argument(const struct line *line, struct request *request)
{
    const struct word *words = line->words;
    size_t count = line->count - (request->options & OPTION_QUIET ? 1 : 0);
    switch (request->command) {
    case COMMAND_DELETE:
        /* Old clients still send a hold time, which is ignored. memccapable wants an error for more
         * words than a line with that can have. */
        return line->count <= 4 ? STATUS_OK : STATUS_BAD_FORMAT;
    case COMMAND_ARITHMETIC:
        return word_to_u64(words[2], &request->delta) ? STATUS_OK : STATUS_BAD_DELTA;
    case COMMAND_GET:
        return word_to_exptime(words[2], &request->exptime) ? STATUS_OK : STATUS_BAD_EXPTIME;
    case COMMAND_FLUSH:
        request->exptime = 0;
        return count == 1 || word_to_exptime(words[1], &request->exptime) ? STATUS_OK
                                                                          : STATUS_BAD_EXPTIME;
    default:
        return word_to_u32(words[1], &request->flags) ? STATUS_OK : STATUS_BAD_FORMAT;
    }
}

static bool parse_simple(struct parser *parser, struct input *input, const struct line *line,
                         struct request *request)
{
    (void)parser;
    (void)input;
    bool has_key = request_has_key(request);
    if (has_key && !take_key(line, request)) {
        take_noreply(line, request);
        return request_answer(request, STATUS_BAD_FORMAT);
    }
    if (line->count > 1U + has_key)
        take_noreply(line, request);
    enum status status = take_argument(line, request);
    return status == STATUS_OK || request_answer(request, status);
}

#define NAME(text) text, sizeof(text) - 1
enum {
    GET = OPTION_WITH_VALUE,
    GAT = OPTION_WITH_VALUE | OPTION_TOUCH,
};

/* Searched in order, so the most frequent come first. parse_authentication() relies on "set" being
 * the very first. A store counts its words itself, since even a short line may have a value. */
static const struct text_command commands[] = {
    {NAME("set"), 1, COMMAND_STORE, STORE_SET, OPTION_DROP_ON_FAILURE, parse_store},
    {NAME("mg"), 2, COMMAND_GET, 0, 0, meta_parse},
    {NAME("ms"), 1, COMMAND_STORE, STORE_SET, OPTION_DROP_ON_FAILURE, meta_parse},
    {NAME("gets"), 2, COMMAND_GET, 0, GET | OPTION_WITH_CAS, parse_retrieval},
    {NAME("delete"), 2, COMMAND_DELETE, 0, 0, parse_simple},
    {NAME("add"), 1, COMMAND_STORE, STORE_ADD, 0, parse_store},
    {NAME("cas"), 1, COMMAND_STORE, STORE_SET, OPTION_COMPARE, parse_store},
    {NAME("incr"), 3, COMMAND_ARITHMETIC, 0, 0, parse_simple},
    {NAME("mn"), 1, COMMAND_NOOP, 0, 0, meta_parse},
    {NAME("md"), 2, COMMAND_DELETE, 0, 0, meta_parse},
    {NAME("ma"), 2, COMMAND_ARITHMETIC, 0, 0, meta_parse},
    {NAME("touch"), 3, COMMAND_GET, 0, OPTION_TOUCH, parse_simple},
    {NAME("gat"), 2, COMMAND_GET, 0, GAT, parse_retrieval},
    {NAME("gats"), 2, COMMAND_GET, 0, GAT | OPTION_WITH_CAS, parse_retrieval},
    {NAME("decr"), 3, COMMAND_ARITHMETIC, 0, OPTION_DECREMENT, parse_simple},
    {NAME("replace"), 1, COMMAND_STORE, STORE_REPLACE, 0, parse_store},
    {NAME("append"), 1, COMMAND_STORE, STORE_APPEND, 0, parse_store},
    {NAME("prepend"), 1, COMMAND_STORE, STORE_PREPEND, 0, parse_store},
    {NAME("get"), 2, COMMAND_GET, 0, GET, parse_retrieval}, /* parser.c takes most of these */
    {NAME("bget"), 2, COMMAND_GET, 0, GET, parse_retrieval},
    {NAME("me"), 1, COMMAND_INSPECT, 0, 0, meta_parse},
    {NAME("version"), 1, COMMAND_VERSION, 0, 0, NULL},
    {NAME("quit"), 1, COMMAND_CLOSE, 0, OPTION_QUIET, NULL},
    {NAME("flush_all"), 1, COMMAND_FLUSH, 0, 0, parse_simple},
    {NAME("verbosity"), 2, COMMAND_VERBOSITY, 0, 0, parse_simple},
};

static ALWAYS_INLINE const struct text_command *find_command(struct word word, bool any_case)
{
    for (const struct text_command *entry = commands; entry < commands + COUNT_OF(commands);
         entry++) {
        if (entry->length != word.length)
            continue;
        size_t at = 0;
        for (; at < word.length; at++) {
            char byte = word.bytes[at];
            if (any_case && byte >= 'A' && byte <= 'Z')
                byte += 'a' - 'A';
            if (byte != entry->name[at])
                break;
        }
        if (at == word.length)
            return entry;
    }
    return NULL;
}

static ALWAYS_INLINE bool parse_command(const struct text_command *entry, struct parser *parser,
                                        struct input *input, const struct line *line,
                                        struct request *request)
{
    if (unlikely(line->count < entry->least))
        return request_answer(request, STATUS_BAD_FORMAT);
    request->command = entry->command;
    request->mode = entry->mode;
    request->options = entry->options;
    request->status = STATUS_OK;
    return !entry->parse || entry->parse(parser, input, line, request);
}

/* Handles a line whose end has not come. Usually it waits for more. If the line is too long, or the
 * owner has given up on it, a retrieval goes on to keys_begin(), which has a limit of its own. Any
 * other line closes the connection: a value of unknown length may follow it, and would be read as
 * commands. */
static bool parse_unfinished(struct parser *parser, struct input *input, const struct line *line,
                             struct request *request)
{
    bool too_long = input->end - input->at >= PARSER_LINE_MAX;
    if (!too_long && !parser->give_up)
        return false;
    const struct text_command *entry = line->count > 1 ? find_command(line->words[0], false) : NULL;
    if (entry && entry->parse == parse_retrieval && !parser->locked)
        return parse_command(entry, parser, input, line, request);
    input->at = input->end;
    return request_close(request, too_long ? STATUS_LINE_TOO_LONG : STATUS_REQUEST_GIVEN_UP);
}

/* "set KEY FLAGS EXPTIME LENGTH", with "USER PASSWORD" as the value. */
static bool parse_authentication(struct parser *parser, struct input *input,
                                 const struct line *line, struct request *request)
{
    const struct text_command *entry = line->count ? find_command(line->words[0], true) : NULL;
    if (!entry || entry->command != COMMAND_STORE)
        return request_answer(request, STATUS_UNAUTHENTICATED);
    if (entry != commands || line->count < 5 ||
        !word_to_length(line->words[4], &request->value_length)) {
        request->dialect = entry->parse == meta_parse ? DIALECT_META : DIALECT_TEXT;
        request->options = entry->options;
        return refusal_of_store(parser, line, request, STATUS_UNAUTHENTICATED);
    }
    struct parser limited = {.max_value = PARSER_CREDENTIALS_MAX, .give_up = parser->give_up};
    request->command = COMMAND_AUTHENTICATE;
    request->key_length = 0;
    if (!line_take_value(&limited, input, request))
        return false;
    parser->skip = limited.skip;
    if (request->command != COMMAND_AUTHENTICATE || !request->value)
        return true;

    const char *user = request->value, *end = user + request->value_length;
    while (user < end && *user == ' ')
        user++;
    while (user < end && end[-1] == ' ')
        end--;
    const char *space = memchr(user, ' ', (size_t)(end - user));
    if (space && space - user <= REQUEST_KEY_MAX) {
        request->key = user;
        request->key_length = (uint8_t)(space - user);
        for (request->value = space; *request->value == ' ';)
            request->value++;
        request->value_length = (uint32_t)(end - request->value);
    }
    return true;
}

/* The rare lines: HTTP, anything before authentication, an empty line, a command in upper case, and
 * commands that this module does not know. */
static bool parse_unusual(struct parser *parser, struct input *input, const struct line *line,
                          struct request *request)
{
    if (line_is_http(line)) {
        request->options = OPTION_QUIET;
        return request_close(request, STATUS_OK);
    }
    if (parser->locked)
        return parse_authentication(parser, input, line, request);
    if (!line->count)
        return request_answer(request, STATUS_BAD_FORMAT);
    struct word name = line->words[0];
    name.length = strnlen(name.bytes, name.length); /* a client in C may send a string's end */
    const struct text_command *entry = find_command(name, true);
    if (entry)
        return parse_command(entry, parser, input, line, request);

    request->command = COMMAND_OTHER;
    take_noreply(line, request);
    return true;
}

bool text_parse(struct parser *parser, struct input *input, struct request *request)
{
    struct line line;
    request->dialect = DIALECT_TEXT;
    request->options = 0;
    if (unlikely(!line_split(input, &line)))
        return parse_unfinished(parser, input, &line, request);
    input->at = line.next;
    const struct text_command *entry = line.count ? find_command(line.words[0], false) : NULL;
    if (unlikely(!entry || parser->locked))
        return parse_unusual(parser, input, &line, request);
    return parse_command(entry, parser, input, &line, request);
}
