#include "protocol/keys.h"

#include <assert.h>

#include "protocol/line.h"

static bool at_line_end(const char *at, const char *end)
{
    return at == end || *at == '\n' || (*at == '\r' && end - at > 1 && at[1] == '\n');
}

static const char *skip_spaces(const char *at, const char *end)
{
    while (at < end && *at == ' ')
        at++;
    return at;
}

/* Consumes the rest of the line from `at` on. If its end has not come yet, the parser goes on
 * skipping in the next input. */
static void leave_line(struct parser *parser, struct input *input, const char *at)
{
    const char *newline = memchr(at, '\n', (size_t)(input->end - at));
    input->at = newline ? newline + 1 : input->end;
    parser->state = newline ? PARSER_TEXT : PARSER_SKIP_LINE;
}

bool keys_take(struct parser *parser, struct input *input, struct request *request)
{
    assert(parser->state == PARSER_KEYS);
    const char *key = input->at, *end = input->end, *stop = scan_key(input, key);
    while (!at_line_end(stop, end) && *stop != ' ')
        stop = scan_key(input, stop + 1);
    keys_fill(request, key, (size_t)(stop - key), parser->list_options);
    input->at = skip_spaces(stop, end);
    if (at_line_end(input->at, end))
        leave_line(parser, input, input->at);
    else
        request->options |= OPTION_LIST_OPEN;
    return true;
}

/* Whether any key is too long. It need not visit each key: it jumps to the last space within one
 * longest key, and a stretch of that length without a space is a key that is too long. */
static bool has_long_key(const char *at, const char *end)
{
    while (end - at > REQUEST_KEY_MAX) {
        const char *space = memrchr(at, ' ', REQUEST_KEY_MAX + 1);
        if (!space)
            return true;
        at = space + 1;
    }
    return false;
}

bool keys_begin(struct parser *parser, struct input *input, const char *keys,
                struct request *request)
{
    const char *start = request->start;
    size_t length = MIN_OF((size_t)(input->end - start), (size_t)PARSER_RETRIEVAL_MAX);
    size_t scanned = MIN_OF(parser->scanned, length);
    parser->scanned = 0;
    const char *newline = memchr(start + scanned, '\n', length - scanned);

    /* The last byte of an unfinished line may be the \r of its end, so it is not checked yet. A key
     * may have begun in the bytes that an earlier call checked, so the check overlaps those by one
     * longest key. */
    const char *stop = newline ? newline - (newline[-1] == '\r') : start + length - 1;
    size_t overlap = REQUEST_KEY_MAX + 2;
    const char *unchecked = scanned > overlap ? MAX_OF(keys, start + scanned - overlap) : keys;
    enum status refusal = STATUS_OK;
    if (has_long_key(unchecked, stop))
        refusal = STATUS_BAD_FORMAT;
    else if (!newline && length == PARSER_RETRIEVAL_MAX)
        refusal = STATUS_LINE_TOO_LONG;
    else if (!newline && parser->give_up)
        refusal = STATUS_REQUEST_GIVEN_UP;
    if (refusal) {
        leave_line(parser, input, newline ? newline : start + length);
        return request_answer(request, refusal);
    }
    if (!newline) {
        parser->scanned = (uint32_t)length;
        input->at = start;
        return false;
    }

    input->at = skip_spaces(keys, newline);
    if (at_line_end(input->at, input->end)) {
        input->at = newline + 1;
        if (!(request->options & OPTION_TOUCH))
            return request_answer(request, STATUS_BAD_FORMAT);
        request->command = COMMAND_NOOP; /* older versions of memcached let gat have no keys */
        return true;
    }
    parser->state = PARSER_KEYS;
    parser->list_options = request->options;
    parser->list_exptime = request->exptime;
    keys_next(parser, input, request);
    parser->list_options |= OPTION_LIST_LATER;
    return true;
}
