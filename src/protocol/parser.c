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

inline bool parser_next(struct parser *parser, struct input *input, struct request *request)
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
    if (input->end - input->at > 4 && memcmp(input->at, "get ", 4) == 0 && !parser->locked)
        return parse_get(parser, input, request);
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
