#include "protocol/parser.h"

#include <assert.h>

#include "protocol/binary.h"
#include "protocol/keys.h"
#include "protocol/line.h"
#include "protocol/refusal.h"
#include "protocol/text.h"

/* Detects the protocol, or drops the rest of a refused request. Returns whether input is left. */
static bool find_request(struct parser *parser, struct input *input)
{
    size_t left = (size_t)(input->end - input->at);
    if (parser->state == PARSER_DETECT) {
        parser->state = (uint8_t)*input->at == BINARY_REQUEST ? PARSER_BINARY : PARSER_TEXT;
    } else if (parser->state == PARSER_SKIP_LINE) {
        const char *newline = memchr(input->at, '\n', left);
        input->at = newline ? newline + 1 : input->end;
        parser->state = newline ? PARSER_TEXT : PARSER_SKIP_LINE;
    } else {
        size_t skipped = (size_t)MIN_OF(parser->skip, left);
        input->at += skipped;
        parser->skip -= skipped;
    }
    return input->at < input->end;
}

/* The fast path for "get KEY\r\n". Any other line that starts with "get " is parsed as a list. */
static ALWAYS_INLINE bool parse_get(struct parser *parser, struct input *input,
                                    struct request *request)
{
    const char *key = input->at + 4, *stop = scan_key(input, key);
    size_t length = (size_t)(stop - key);
    if (likely(length - 1 < REQUEST_KEY_MAX && input->end - stop >= 2 &&
               memcmp(stop, "\r\n", 2) == 0)) {
        keys_fill(request, key, length, OPTION_WITH_VALUE);
        parser->scanned = 0;
        input->at = stop + 2;
        return true;
    }
    keys_fill(request, key, 0, OPTION_WITH_VALUE);
    request->exptime = 0;
    return keys_begin(parser, input, key, request);
}

enum {
    SET_DIGITS_MAX = 9, /* so many cannot overflow */
    /* What parse_set() may look at behind the key: three numbers, and the line's end. */
    SET_REST_MAX = 3 * (1 + SET_DIGITS_MAX) + sizeof " noreply\r\n" - 1,
};

/* Reads a space and a few digits. Returns their end, or NULL. */
static ALWAYS_INLINE const char *take_number(const char *at, uint32_t *number)
{
    uint32_t sum = (uint32_t)(at[1] - '0');
    if (unlikely(at[0] != ' ' || sum > 9))
        return NULL;
    const char *end = at + 2;
    for (uint32_t digit; end <= at + SET_DIGITS_MAX && (digit = (uint32_t)(*end - '0')) <= 9; end++)
        sum = sum * 10 + digit;
    *number = sum;
    return end;
}

/* The fast path for "set KEY FLAGS EXPTIME LENGTH [noreply]\r\n" as clients write it, with single
 * spaces and small numbers. text_parse() takes any other line, and gives the same for these. */
static ALWAYS_INLINE bool parse_set(struct parser *parser, struct input *input,
                                    struct request *request)
{
    const char *key = input->at + 4, *at = scan_key(input, key);
    size_t length = (size_t)(at - key);
    uint32_t exptime;
    if (unlikely(length - 1 >= REQUEST_KEY_MAX || input->end - at < SET_REST_MAX ||
                 !(at = take_number(at, &request->flags)) || !(at = take_number(at, &exptime)) ||
                 !(at = take_number(at, &request->value_length))))
        return text_parse(parser, input, request);
    bool quiet = memcmp(at, " noreply", strlen(" noreply")) == 0;
    at += quiet ? strlen(" noreply") : 0;
    if (unlikely(memcmp(at, "\r\n", 2) != 0))
        return text_parse(parser, input, request);
    request->key = key;
    request->options = OPTION_DROP_ON_FAILURE | (quiet ? OPTION_QUIET : 0);
    request->command = COMMAND_STORE;
    request->dialect = DIALECT_TEXT;
    request->key_length = (uint8_t)length;
    request->status = STATUS_OK;
    request->exptime = exptime;
    request->mode = STORE_SET;
    input->at = at + 2;
    return line_take_value(parser, input, request);
}

ALWAYS_INLINE bool parser_next(struct parser *parser, struct input *input, struct request *request)
{
    assert(input->begin <= input->at && input->at <= input->end);
    if (input->at == input->end)
        return false;
    if (parser->state == PARSER_KEYS) {
        request->start = input->at;
        return keys_next(parser, input, request);
    }
    if (unlikely(parser->skip || parser->state > PARSER_KEYS)) {
        if (parser->owed.status && parser->skip <= (size_t)(input->end - input->at))
            return refusal_finish(parser, input, request);
        if (!find_request(parser, input))
            return false;
    }
    request->start = input->at;
    if (parser->state == PARSER_BINARY)
        return binary_parse(parser, input, request);
    if (likely(input->end - input->at > 4 && !parser->locked)) {
        if (memcmp(input->at, "get ", 4) == 0)
            return parse_get(parser, input, request);
        if (memcmp(input->at, "set ", 4) == 0)
            return parse_set(parser, input, request);
    }
    return text_parse(parser, input, request);
}

void parser_rewind(struct parser *parser, const struct request *request)
{
    bool owed = request->options & OPTION_OWED;
    parser->skip = owed;
    parser->owed = owed ? request->owed : (struct owed_error){0};
    parser->scanned = 0;
    parser->state = request->dialect == DIALECT_BINARY ? PARSER_BINARY : PARSER_TEXT;
    if (request->options & OPTION_LIST_LATER) {
        parser->state = PARSER_KEYS;
        parser->list_options = request->options & ~(uint32_t)OPTION_LIST_OPEN;
        parser->list_exptime = request->exptime;
    }
}
